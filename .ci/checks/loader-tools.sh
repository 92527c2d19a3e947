#!/usr/bin/env bash
# The unloading tests that need a C++ compiler, a debugger, a profiler or patchelf, and a test that
# the checks on a file refuse none of the system's own libraries.
set -euo pipefail
.ci/install g++ gdb linux-perf patchelf

cargo test --locked -p objsys-tests --test unloading -- --ignored --skip slow_
cargo test --locked -p objsys-loader --lib -- --ignored --skip macho::
cargo run --locked -p objsys-loader --example reload
