#!/usr/bin/env bash
# Builds the last release's Rust plugins from git's history, and uses them in today's host. This
# runs every ignored test that has `released` in its path.
set -euo pipefail

cargo test --locked --workspace --tests -- --ignored released
