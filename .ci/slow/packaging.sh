#!/usr/bin/env bash
# Does what a new user would, outside the checkout: installs the command from the packages and from
# git, and runs the projects that it makes. Uncommitted changes are included.
set -euo pipefail

work=$(mktemp -d)
# Cargo names its copies of a repository after the URL's last part.
repository=objsys-packaging-$$
host=
clean_up() {
    [[ -z $host ]] || kill "$host" || true
    rm -rf "$work" "${CARGO_HOME:-$HOME/.cargo}"/git/{db,checkouts}/"$repository"-*
}
trap clean_up EXIT
export CARGO_TARGET_DIR=$work/target CARGO_PROFILE_DEV_DEBUG=false CARGO_INCREMENTAL=0 CARGO_TERM_QUIET=true

fail() {
    echo "packaging: $*" >&2
    exit 1
}

# await PATTERN: until the host's log has such a line.
await() {
    local deadline=$((SECONDS + 300))
    until grep -q "$1" "$work/log"; do
        if ((SECONDS > deadline)) || ! kill -0 "$host"; then
            fail "the host did not print '$1':"$'\n'"$(cat "$work/log")"
        fi
        sleep 0.1
    done
}

# try_project FOLDER DEPENDENCY: with the command in FOLDER/bin.
try_project() {
    local objsys=$1/bin/objsys name plugin
    name=from-$(basename "$1")
    plugin=$CARGO_TARGET_DIR/debug/lib${name/-/_}_plugin.so
    cd "$1"
    "$objsys" new "$name" >/dev/null
    cd "$name"
    grep -qF "objsys = { $2," Cargo.toml || fail "expected $2 in: $(cat Cargo.toml)"
    cargo fmt --all --check
    cargo test 2>&1 | tee "$work/log" | grep -v '^$\|running 0 tests\| 0 passed; 0 failed'
    grep -q '^test result: ok. 1 passed' "$work/log" || fail "the stress test did not run"
    ! grep -q '^warning' "$work/log" || fail "the project has warnings"

    : >"$work/log"
    cargo run >>"$work/log" 2>&1 &
    host=$!
    await '^Hello, world! This is greeting 2'
    cp "$plugin" old.so
    cargo build
    echo broken >"$plugin.new"
    mv "$plugin.new" "$plugin"
    await '^refused a build'
    sed -i 's/Hello/Howdy/' plugin/src/lib.rs
    cargo build
    await '^Howdy'
    kill "$host"
    wait "$host" || true
    host=
    [[ $(grep -c '^swapped' "$work/log") == 1 ]] || fail "not one swap: $(cat "$work/log")"
    awk '/^H/ && $NF + 0 != ++n { exit 1 }' "$work/log" || fail "state was lost: $(cat "$work/log")"

    "$objsys" check old.so "$plugin"
    "$objsys" stress old.so "$plugin" --call greet,count --cycles 10 --timeout 180
}

echo "Packaging"
mkdir "$work/$repository"
git ls-files -z --cached --others --exclude-standard |
    tar --create --null --files-from - --ignore-failed-read | tar --extract -C "$work/$repository"
cd "$work/$repository"
git init -q
git add -A
git -c user.name=test -c user.email=test -c commit.gpgsign=false commit -q --no-verify -m Snapshot
revision=$(git rev-parse HEAD)
version=$(cargo pkgid -p objsys | sed 's/.*[#@]//')

# All five are built from their packages below, so cargo need not do that too.
packages=(objsys-generations objsys-loader objsys-macros objsys objsys-cli)
cargo package --locked --no-verify "${packages[@]/#/--package=}"
mkdir -p "$work/packages/.cargo"
cd "$work/packages"
for package in "${packages[@]}"; do
    tar --extract --file "$CARGO_TARGET_DIR/package/$package-$version.crate"
    for file in README.md LICENSE-APACHE LICENSE-MIT; do
        [[ -s $package-$version/$file ]] || fail "$package has no $file"
    done
done
# In this folder and below, the packages stand in for the registry's.
for package in objsys-generations objsys-loader objsys-macros objsys; do
    echo "patch.crates-io.$package.path = '$PWD/$package-$version'"
done >.cargo/config.toml

echo "The command, from the packages"
cargo install --debug --root . --path "objsys-cli-$version"
try_project "$work/packages" "version = \"$version\""

echo "The libraries, as dependencies"
cd "$work/packages"
cargo new --vcs none user
cd user
printf '%s = "%s"\n' objsys "$version" objsys-generations "$version" >>Cargo.toml
cat >src/main.rs <<'RUST'
use objsys::{Plugin, Registry};

#[objsys::interface]
pub trait Greeter {
    fn greet(&self, name: &str) -> String;
    fn count(&self) -> u64;
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let open = |index| unsafe { Plugin::open(std::env::args().nth(index).unwrap()) };
    let registry = Registry::new();
    let greeter = registry.load::<dyn Greeter>("greeter", open(1)?)?;
    assert_eq!(greeter.greet("you")?, "Hello, you! This is greeting 1.");
    registry.swap("greeter", open(2)?)?;
    assert_eq!(greeter.greet("you")?, "Howdy, you! This is greeting 2.");
    registry.unload("greeter")?.wait(std::time::Duration::from_secs(60))?;
    generations::Domain::new().synchronize();
    Ok(())
}
RUST
cargo run -- ../from-packages/old.so "$CARGO_TARGET_DIR/debug/libfrom_packages_plugin.so"

echo "The command, from git"
cd "$work"
cargo install --debug --locked --root git --git "file://$work/$repository" objsys-cli
try_project "$work/git" "git = \"file://$work/$repository\", rev = \"$revision\""
