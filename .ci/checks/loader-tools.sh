#!/usr/bin/env bash
# The unloading tests that need a C++ compiler or a debugger, and a test that the checks on a
# file refuse none of the system's own libraries.
set -euo pipefail
.ci/install g++ gdb

cargo test --locked -p objsys-tests --test unloading -- --ignored
cargo test --locked -p objsys-loader --lib -- --ignored
cargo run --locked -p objsys-loader --example reload
