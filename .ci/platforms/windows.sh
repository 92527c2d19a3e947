#!/usr/bin/env bash
# Runs `cargo ARGS` for x86_64-pc-windows-gnu. Programs and tests run under wine.
# shellcheck source=.ci/platforms/common.sh
source "$(dirname "$0")/common.sh"

target=x86_64-pc-windows-gnu
export WINEPREFIX=$state/wine WINEDEBUG=${WINEDEBUG:--all,err+module}
# No Mono or Gecko to download, and no debugger to wait for after a crash.
export WINEDLLOVERRIDES='mscoree,mshtml=;winedbg.exe=d'

# Rust's std imports ProcessPrng, which wine 8.0 lacks. Without it every program exits with 53.
make_prefix() {
    wineboot -i >&2
    local dll=$WINEPREFIX/drive_c/windows/system32/bcryptprimitives.dll
    [[ -e $dll ]] || x86_64-w64-mingw32-gcc -shared -O2 -o "$dll" -x c - -ladvapi32 <<'C'
#include <windows.h>
#include <ntsecapi.h>
__declspec(dllexport) BOOL WINAPI ProcessPrng(PBYTE data, SIZE_T size) { return RtlGenRandom(data, size); }
C
}

# `-Zbuild-std` compiles this crate for unwinding, like the rest. rustc then refuses to link anything
# that is built with `-Cpanic=abort`.
build_panic_abort() {
    local lib=$rust/usr/lib/rustlib/$target/lib
    rm -f "$lib"/libpanic_abort*
    RUSTC_BOOTSTRAP=1 "$RUSTC" --target $target --edition 2024 --crate-type rlib -O -Cpanic=abort \
        -Zforce-unstable-if-unmarked --crate-name panic_abort --out-dir "$lib" \
        "$rust"/usr/src/rustc-*/library/panic_abort/src/lib.rs
}

apt_install gcc-mingw-w64-x86-64-win32 g++-mingw-w64-x86-64-posix wine wine64
use_debian_rust
once std-windows build_std $target 2
once abort-windows build_panic_abort
once prefix make_prefix

export CARGO_BUILD_TARGET=$target CARGO_TARGET_X86_64_PC_WINDOWS_GNU_RUNNER=wine
export TARGET_CC=x86_64-w64-mingw32-gcc TARGET_CXX=x86_64-w64-mingw32-g++-posix
# Where C and C++ libraries find their runtimes.
for runtime in libstdc++-6.dll libwinpthread-1.dll; do
    WINEPATH="${WINEPATH:+$WINEPATH;}Z:$(dirname "$($TARGET_CXX -print-file-name=$runtime)")"
done
export WINEPATH
run_cargo "$@"
