#!/usr/bin/env bash
# Links real files for macOS and Windows, and reads them on Linux. Nothing in them is run.
set -euo pipefail
.ci/install --no-install-recommends clang lld llvm

cargo test --locked --workspace --lib -- --ignored macho::

plugins=(build --locked -p tally-v1 -p tally-v2 -p meters)
cargo "${plugins[@]}"
for platform in windows macos; do ".ci/platforms/$platform.sh" "${plugins[@]}"; done
# A whole host, which fails to link if it calls something that macOS lacks.
.ci/platforms/macos.sh build --locked -p objsys-cli

cargo build --locked -p objsys-cli
target=${CARGO_TARGET_DIR:-target}
objsys=$target/debug/objsys
manifest() { "$objsys" inspect "$1" | sed -e '/^  file: /d' -e '/^$/d' -e '/^unloading hazards/,$d'; }

expected=$(manifest "$target/debug/libtally_v1.so")
for pattern in aarch64-apple-darwin/debug/lib@.dylib x86_64-pc-windows-gnu/debug/@.dll; do
    old=$target/${pattern/@/tally_v1}
    diff <(echo "$expected") <(manifest "$old")
    "$objsys" check "$old" "$target/${pattern/@/tally_v2}"
    status=0
    "$objsys" check "$old" "$target/${pattern/@/meters}" >/dev/null || status=$?
    ((status == 1))
done
