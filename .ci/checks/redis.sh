#!/usr/bin/env bash
# Runs redis-cli and redis-benchmark against the key-value example, while its plugin is swapped.
set -euo pipefail

.ci/install redis-tools
# The whole workspace is named so that the build of `cargo test --workspace` is reused.
cargo test --locked --workspace --test hosts -- --ignored the_real_redis_tools
