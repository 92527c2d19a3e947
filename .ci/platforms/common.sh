# shellcheck shell=bash
# Shared by the platform scripts, which need Debian 12 on x86-64. They use Debian's Rust, so that
# rustup need not be able to add a target. It is unpacked under $PLATFORMS_DIR, and neither apt's
# sources nor the default toolchain is touched.
set -euo pipefail

state=${PLATFORMS_DIR:-${XDG_CACHE_HOME:-$HOME/.cache}/objsys-platforms}
rust=$state/rust
mkdir -p "$state"

as_root=()
((EUID == 0)) || as_root=(sudo)

# Recommended packages are left out, since they would register binfmt handlers.
apt_install() {
    "$(dirname "${BASH_SOURCE[0]}")/../install" --no-remove --no-install-recommends "$@" >&2
}

# apt_for ARCH TOOL ARGS: apt for another architecture, with lists of its own.
apt_for() {
    local arch=$1 tool=$2 dir=$state/apt-$1
    shift 2
    if [[ $arch == "$(dpkg --print-architecture)" ]]; then
        apt-cache show rustc-web >/dev/null 2>&1 || "${as_root[@]}" apt-get update -qq >&2
        "$tool" "$@"
        return
    fi
    local options=(-o "APT::Architecture=$arch" -o "APT::Architectures=$arch"
        -o "Dir::State::Lists=$dir/lists" -o "Dir::Cache=$dir/cache" -o Dir::State::status=/dev/null)
    if [[ ! -e $dir/done ]]; then
        mkdir -p "$dir/lists/partial" "$dir/cache/archives/partial"
        apt-get "${options[@]}" update -qq >&2
        touch "$dir/done"
    fi
    "$tool" "${options[@]}" "$@"
}

# dependency ARCH PACKAGE PREFIX: the first dependency whose name begins so.
dependency() {
    apt_for "$1" apt-cache depends "$2" |
        awk -v name="$3" '$1 == "Depends:" && index($2, name) == 1 && !seen++ { print $2 }'
}

# unpack ARCH FOLDER PACKAGES: downloads and unpacks them, without installing.
unpack() {
    local arch=$1 folder=$2 work deb
    shift 2
    work=$(mktemp -d)
    chmod 777 "$work"
    (cd "$work" && apt_for "$arch" apt-get download -qq "$@")
    mkdir -p "$folder"
    for deb in "$work"/*.deb; do dpkg -x "$deb" "$folder"; done
    rm -rf "$work"
}

# once NAME COMMAND: runs it unless it has succeeded before.
once() {
    local name=$1
    shift
    (
        flock 9
        [[ -e $state/$name.done ]] || { "$@"; touch "$state/$name.done"; }
    ) 9>"$state/$name.lock"
}

get_rust() {
    local std llvm
    apt_install libedit2 libffi8 libxml2 libz3-4
    std=$(dependency amd64 libstd-rust-web-dev libstd-rust-web)
    llvm=$(dependency amd64 "$std" libllvm)
    unpack amd64 "$rust" rustc-web libstd-rust-web-dev rust-web-src "$std" "$llvm"
}

# Makes rustup's cargo, and any cargo that a test starts, use Debian's rustc.
use_debian_rust() {
    once rust get_rust
    local tool
    for tool in rustc rustdoc; do
        [[ -x $state/$tool ]] && continue
        printf '#!/bin/sh\nLD_LIBRARY_PATH="%s" exec "%s" "$@"\n' \
            "$rust/usr/lib/x86_64-linux-gnu" "$rust/usr/bin/$tool" >"$state/$tool"
        chmod +x "$state/$tool"
    done
    export RUSTC=$state/rustc RUSTDOC=$state/rustdoc
}

# run_cargo ARGS: replaces this shell with cargo. Rustup's clippy cannot read a standard library
# that Debian's rustc has built, so `clippy` is Debian's too.
run_cargo() {
    [[ ${1:-} == clippy ]] || exec cargo "$@"
    once clippy unpack amd64 "$rust" rust-web-clippy
    LD_LIBRARY_PATH=$rust/usr/lib/x86_64-linux-gnu exec "$rust/usr/bin/cargo-clippy" "$@"
}

# The libraries that aarch64 programs run with. Not libc6-arm64-cross: it lacks the fix for glibc's
# bug 29039, and crashes on a thread-local after dlclose and dlopen.
use_arm64_root() {
    arm64_root=$state/arm64-root
    once arm64-root unpack arm64 "$arm64_root" libc6 libgcc-s1 libstdc++6
}

# build_std TARGET OPT_LEVEL: builds std into the sysroot, so that later builds need no -Z flag.
build_std() {
    local target=$1 work=$state/std-$1 lib=$rust/usr/lib/rustlib/$1/lib
    mkdir -p "$work/src" "$lib"
    printf '[package]\nname = "empty"\nedition = "2024"\n[workspace]\n' >"$work/Cargo.toml"
    : >"$work/src/lib.rs"
    (cd "$work" && env -u RUSTFLAGS RUSTC_BOOTSTRAP=1 CARGO_PROFILE_RELEASE_OPT_LEVEL="$2" \
        cargo build --release --target "$target" --target-dir target -Zbuild-std=std,test >&2)
    find "$work/target/$target/release/deps" \( -name '*.rlib' -o -name '*.rmeta' \) \
        ! -name 'libempty-*' -exec cp -t "$lib" {} +
}
