#!/usr/bin/env bash
# The comparison with abi_stable, stabby and hot-lib-reloader is a workspace of its own. It must build,
# and each of its calls must give the right result. Its times are not judged here.
set -euo pipefail
cd "$(dirname "$0")/../../tests/benches/peers"

cargo fmt -p peers -p peers-api -p peers-plugin --check
cargo build --release --workspace
cargo run --release
