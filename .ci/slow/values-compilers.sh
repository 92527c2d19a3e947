#!/usr/bin/env bash
# A plugin from another compiler, in another profile and with its structs laid out at random, must
# pass every test of values. The compiler is Debian's, unpacked and not installed.
set -euo pipefail

.ci/install libedit2 libffi8 libxml2 libz3-4

# The first dependency of package $1 whose name begins with $2.
dependency() {
    apt-cache depends "$1" | awk -v name="$2" '$1 == "Depends:" && index($2, name) == 1 && !seen++ { print $2 }'
}

root=$PWD/target/other-rustc
if [[ ! -d $root ]]; then
    work=$(mktemp -d)
    trap 'rm -rf "$work"' EXIT
    if ! apt-cache show rustc-web >/dev/null 2>&1; then
        as_root=()
        ((EUID == 0)) || as_root=(sudo)
        "${as_root[@]}" apt-get update -qq
    fi
    std=$(dependency libstd-rust-web-dev libstd-rust-web)
    llvm=$(dependency "$std" libllvm)
    (cd "$work" && apt-get download -qq rustc-web libstd-rust-web-dev "$std" "$llvm")
    for package in "$work"/*.deb; do
        dpkg -x "$package" "$work/root"
    done
    mkdir -p target
    mv "$work/root" "$root"
fi

other() {
    LD_LIBRARY_PATH=$root/usr/lib:$root/usr/lib/$(cc -print-multiarch) "$@"
}
version=$(other "$root/usr/bin/rustc" --version)
echo "host: $(rustc --version); plugin: $version"
[[ $version != "$(rustc --version)" ]]

other env RUSTC="$root/usr/bin/rustc" RUSTC_BOOTSTRAP=1 RUSTFLAGS=-Zrandomize-layout \
    cargo build --locked --release --package values --target-dir "$root/target"
VALUES_PLUGIN=$root/target/release/libvalues.so \
    cargo test --locked --workspace --test values -- \
    --skip compile_errors --skip round_trips::a_plugin_with_
