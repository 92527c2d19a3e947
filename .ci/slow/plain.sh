#!/usr/bin/env bash
# The lints, the demo and the test suite on the plain back end, which macOS, musl and other Unix systems use.
set -euo pipefail

cargo clippy --locked --workspace --all-targets -- -D warnings --cfg objsys_plain
.ci/platforms/plain.sh test --locked --workspace --tests --no-fail-fast
