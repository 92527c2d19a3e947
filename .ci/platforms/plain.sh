#!/usr/bin/env bash
# Runs `cargo ARGS` on Linux with the plain back end, which macOS, musl and other Unix systems use.
set -euo pipefail

RUSTC_WORKSPACE_WRAPPER=$(realpath "$(dirname "$0")/plain-rustc") exec cargo "$@"
