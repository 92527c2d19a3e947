#!/usr/bin/env bash
# Builds the last release's examples, sample plugins and manual, unchanged, against today's crates,
# and runs them.
set -euo pipefail

top=$PWD
work=$top/target/released-programs
sources=$work/sources
rm -rf "$sources"
mkdir -p "$sources"
git archive "$(cat .ci/released)" | tar --extract -C "$sources"
cd "$sources"

# The release's own libraries go, and its workspace is pointed at today's. Those belong to another
# workspace, so they must lie outside this one's folder.
rm -r generations objsys
sed -i -E -e '/^    "(generations|objsys(\/[a-z]+)?)",$/d' \
    -e "s#path = \"(generations|objsys)\"#path = \"$top/\\1\"#" Cargo.toml
ln -s "$top/generations" "$top/objsys" .
cp "$top/Cargo.lock" .

export CARGO_TARGET_DIR=$work/target
cargo tree --package objsys-examples | grep -F "($top/objsys)"
cargo check --workspace --exclude objsys-tests --all-targets
cargo test --package objsys-examples
cargo test --package objsys-tests --doc
