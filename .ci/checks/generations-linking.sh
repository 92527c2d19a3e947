#!/usr/bin/env bash
# The restartable sequences must survive optimisation and each way of linking. Where the code could
# be unmapped, or glibc's symbols cannot be found, the domain must take the portable path.
set -euo pipefail

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
sources=generations/tests/linking
built=target/linking/release
RUSTFLAGS=-Cembed-bitcode=yes cargo build --locked --release -p objsys-generations --target-dir target/linking
cc -o "$work/host" "$sources/host.c" -ldl

# build OUTPUT SOURCE CRATE_TYPE RUSTC_FLAG...
build() {
    rustc --edition 2024 -O -o "$work/$1" "$sources/$2" --crate-type "${@:3}" \
        --extern "generations=$built/libgenerations.rlib" -L "$built/deps"
}

# expect OUTPUT COMMAND...
expect() {
    local output
    output=$(timeout 120 "${@:2}" | xargs)
    [[ $output == "$1" ]] || { echo "expected '$1', but got '$output'"; exit 1; }
}

# program PATH RUSTC_FLAG...
program() {
    echo "a program with ${*:2}"
    build readers readers.rs bin "${@:2}"
    expect "$1" "$work/readers"
}

# library RUSTC_FLAG...: it must stay mapped if, and only if, it gets the tuned path.
library() {
    echo "a library with $*"
    build readers.so readers.rs cdylib "$@"
    local run=("$work/host" "$work/readers.so") pinned="tuned mapped"
    [[ $best == tuned ]] || pinned="portable unmapped"
    expect "portable unmapped" "${run[@]}"
    expect "$pinned" env PIN=1 "${run[@]}"
    expect "portable unmapped" env PIN=1 GLIBC_TUNABLES=glibc.pthread.rseq=0 "${run[@]}"
}

# A plain program shows what this machine offers; a test checks that this is the best it can.
build readers readers.rs bin
best=$(timeout 120 "$work/readers")
gnu_ld=-Clink-arg=-fuse-ld=bfd
program "$best" "$gnu_ld"
program "$best" -Clto=fat
program "$best" "$gnu_ld" -Crelocation-model=static
program portable -Ctarget-feature=+crt-static
library "$gnu_ld"
library -Clto=fat

build entrance entrance.rs bin
build entrance.so entrance.rs cdylib
timeout 120 "$work/entrance" "$work/entrance.so"
