#!/usr/bin/env bash
# Runs `cargo ARGS` for aarch64 Linux with glibc. Programs and tests run under qemu-user.
# shellcheck source=.ci/platforms/common.sh
source "$(dirname "$0")/common.sh"

# Debian's own arm64 std. It must be of exactly the compiler's version.
get_std() {
    unpack arm64 "$rust" libstd-rust-web-dev "$(dependency arm64 libstd-rust-web-dev libstd-rust-web)"
}

apt_install gcc-aarch64-linux-gnu g++-aarch64-linux-gnu libc6-dev-arm64-cross qemu-user
use_debian_rust
once std-aarch64 get_std
use_arm64_root

export CARGO_BUILD_TARGET=aarch64-unknown-linux-gnu
export CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_LINKER=aarch64-linux-gnu-gcc
export CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_RUNNER=${AARCH64_RUNNER:-qemu-aarch64}
export TARGET_CC=aarch64-linux-gnu-gcc TARGET_CXX=aarch64-linux-gnu-g++
export QEMU_LD_PREFIX=$arm64_root
# Leaving out debug information saves time. The plugins that tests build keep theirs, since some tests
# read it. So must `world`, whose types have the same IDs in host and plugin only if their profiles match.
exec cargo --config profile.dev.debug=false --config 'profile.dev.package.world.debug="line-tables-only"' "$@"
