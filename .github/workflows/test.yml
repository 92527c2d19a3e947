# Runs the README's two commands on a real machine of each kind.
name: test

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    name: ${{ matrix.name }}
    runs-on: ${{ matrix.os }}
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        include:
          - { name: x86-64 Linux, os: ubuntu-24.04, toolchain: 1.95.0 }
          - { name: aarch64 Linux, os: ubuntu-24.04-arm, toolchain: 1.95.0 }
          - { name: aarch64 macOS, os: macos-15, toolchain: 1.95.0 }
          - { name: Windows with GNU, os: windows-2025, toolchain: 1.95.0-x86_64-pc-windows-gnu }
          - { name: Windows with MSVC, os: windows-2025, toolchain: 1.95.0-x86_64-pc-windows-msvc }
          # Unloading on Windows depends on how std destroys thread-locals, which can change.
          - { name: Windows with GNU and new Rust, os: windows-2025, toolchain: stable-x86_64-pc-windows-gnu }
          - { name: Windows with MSVC and new Rust, os: windows-2025, toolchain: stable-x86_64-pc-windows-msvc }
    env:
      CARGO_INCREMENTAL: 0
      RUSTUP_TOOLCHAIN: ${{ matrix.toolchain }}
    steps:
      - uses: actions/checkout@v4
      - run: rustup toolchain install ${{ matrix.toolchain }} --profile minimal --no-self-update
      - run: cargo test --workspace --no-fail-fast
      - run: cargo run --release
        if: ${{ !cancelled() }}
