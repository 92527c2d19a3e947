#!/usr/bin/env bash
# Runs `cargo ARGS` for x86-64 Linux with musl. Programs are linked dynamically, and run natively.
# shellcheck source=.ci/platforms/common.sh
source "$(dirname "$0")/common.sh"

target=x86_64-unknown-linux-musl

# Rust links its unwinder as libgcc_s, and Debian has that only for glibc. LLVM's unwinder has the
# same interface, and needs just one function that musl lacks, for its own error messages.
get_unwinder() {
    local work=$state/unwinder library=$rust/usr/lib/rustlib/$target/lib/libgcc_s.a
    unpack amd64 "$work" libunwind-14-dev
    musl-gcc -c -fPIC -o "$work/fprintf.o" -x c - <<'C'
#include <stdarg.h>
#include <stdio.h>
int __fprintf_chk(FILE *file, int level, const char *format, ...) {
    va_list arguments;
    va_start(arguments, format);
    int written = vfprintf(file, format, arguments);
    va_end(arguments);
    return written;
}
C
    cp "$work/usr/lib/llvm-14/lib/libunwind.a" "$library"
    ar rs "$library" "$work/fprintf.o"
}

# A program that is linked statically cannot load a library.
export CARGO_TARGET_X86_64_UNKNOWN_LINUX_MUSL_RUSTFLAGS='-C target-feature=-crt-static -C link-self-contained=no'
export CARGO_TARGET_X86_64_UNKNOWN_LINUX_MUSL_LINKER=musl-gcc

apt_install musl-tools
use_debian_rust
once std-musl build_std $target 0
once unwinder-musl get_unwinder

export CARGO_BUILD_TARGET=$target TARGET_CC=musl-gcc
exec cargo --config profile.dev.debug=false "$@"
