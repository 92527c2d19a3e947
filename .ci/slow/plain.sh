#!/usr/bin/env bash
# The lints, the demo and the tests on the plain back end, which macOS, musl and other Unix systems use.
set -euo pipefail

cargo clippy --locked --workspace --all-targets -- -D warnings --cfg objsys_plain

# The game lends its plugin a native type, which must come from the same build. The wrapper that
# selects this back end gives the host's types other IDs, so objsys rightly refuses the plugin.
.ci/platforms/plain.sh test --locked --workspace --no-fail-fast -- --skip both_versions_move_the_world
