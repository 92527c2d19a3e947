#!/usr/bin/env bash
# Type-checks the workspace and its tests for aarch64 Linux, Windows and macOS. The first run builds
# the standard library for two of them, which is too slow for .ci/run.
set -euo pipefail

# Nothing is linked, so the C code of dependencies need not be compiled.
export CC_aarch64_apple_darwin=true AR_aarch64_apple_darwin=true
for platform in aarch64 windows macos; do
    # The benchmarks need Linux on x86-64.
    ".ci/platforms/$platform.sh" check --locked --workspace --exclude objsys-benches --all-targets
done
