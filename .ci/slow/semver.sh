#!/usr/bin/env bash
# Compares the public API of the libraries with the last release's.
set -euo pipefail

# There is no package of it. Without optimisation it builds much sooner, and is still fast enough.
version=0.51.0
tool=${XDG_CACHE_HOME:-$HOME/.cache}/objsys/semver-checks-$version
if [[ ! -x $tool/bin/cargo-semver-checks ]]; then
    CARGO_PROFILE_DEV_DEBUG=false \
        cargo install --debug --locked --root "$tool" cargo-semver-checks --version "$version"
fi

check() {
    "$tool/bin/cargo-semver-checks" semver-checks --baseline-rev "$(cat .ci/released)" \
        --release-type minor "$@"
}
check --package objsys --package objsys-generations --default-features
# What a plugin sees.
check --package objsys --only-explicit-features
