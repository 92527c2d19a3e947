#!/usr/bin/env bash
# Type-checks the workspace and its tests for macOS and musl, and runs the demo on musl. aarch64.sh
# and windows.sh compile the tests for the other two targets. The first run builds the standard
# library for both of these, which is too slow for .ci/run.
set -euo pipefail

# The benchmarks need glibc on x86-64.
everything=(--locked --workspace --exclude objsys-benches --all-targets)

# Nothing is linked, so the C code of dependencies need not be compiled.
CC_aarch64_apple_darwin=true AR_aarch64_apple_darwin=true .ci/platforms/macos.sh check "${everything[@]}"
CC_x86_64_unknown_linux_musl=true AR_x86_64_unknown_linux_musl=true .ci/platforms/musl.sh check "${everything[@]}"
.ci/platforms/musl.sh run --locked
