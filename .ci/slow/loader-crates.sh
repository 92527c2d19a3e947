#!/usr/bin/env bash
# The unloading tests whose plugins use tokio, regex and mimalloc, which are slow to build.
set -euo pipefail

cargo test --locked -p objsys-tests --test unloading -- --ignored slow_
