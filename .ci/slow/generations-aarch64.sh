#!/usr/bin/env bash
# The torture test and the API tests on aarch64's tuned path. That needs a real kernel, so they run
# in a virtual machine. An emulator on x86-64 keeps stores in order, so this checks the sequences
# and their restarts, and generations-models.sh checks the ordering.
set -euo pipefail

log=$(mktemp)
trap 'rm -f "$log"' EXIT
export AARCH64_RUNNER=$PWD/.ci/platforms/aarch64-vm.sh VM_SECONDS=240
export VM_ENV="TORTURE_SECONDS=${TORTURE_SECONDS:-10}"

in_vm() {
    .ci/platforms/aarch64.sh test --locked --release -p objsys-generations "$@" \
        --test-threads=1 | tee "$log"
}

in_vm --lib -- torture --show-output --skip portable_path
grep -q '^tuned path, seed' "$log" || { echo "the tuned path was not used"; exit 1; }
in_vm --test api --
