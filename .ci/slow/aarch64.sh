#!/usr/bin/env bash
# The demo and the test suites of the host and the loader, for aarch64 Linux under qemu-user.
set -euo pipefail

skipped=(
    # qemu 7.2 aborts when a thread starts in a child whose parent had other threads.
    a_child_forked_as_a_library_closes_can_load_and_unload
    a_forked_child_can_call_and_is_told_what_it_cannot_do
    # qemu makes up /proc/PID/stat, so the test never sees the main thread end.
    a_library_loads_after_the_main_thread_has_exited
    # qemu has neither get_robust_list nor process_vm_readv, so the loader keeps the library mapped.
    a_thread_that_the_host_starts_during_the_load_is_no_obstacle
    # Debian's Rust has no shared standard library.
    a_plugin_with_a_shared_std_stays_mapped
    # It takes too long under emulation.
    keys_descriptors_and_mappings_stay_level_over_2000_swaps
)

export CARGO_TARGET_DIR=${CARGO_TARGET_DIR:-$PWD/target}/aarch64
run_tests() {
    .ci/platforms/aarch64.sh test --locked --no-fail-fast "$@" -- "${skipped[@]/#/--skip=}"
}

run_tests -p objsys-loader --lib
run_tests --workspace --exclude objsys-benches \
    --test demo --test c --test core --test swaps --test unloading
