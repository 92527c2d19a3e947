#!/usr/bin/env bash
# A plugin with its own tokio runtime and hyper's client must swap and unload.
set -euo pipefail

cargo test --locked -p fetcher -- --ignored
