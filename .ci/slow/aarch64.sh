#!/usr/bin/env bash
# The demo and the test suites for aarch64 Linux. Most tests run under qemu-user, which has no rseq,
# so they use the portable path. Then some run on a real kernel, where they use the tuned path.
set -euo pipefail

# qemu-user cannot run these, so they run only in the virtual machine.
need_a_kernel=(
    # qemu 7.2 aborts when a thread starts in a child whose parent had other threads.
    a_child_forked_as_a_library_closes_can_load_and_unload
    a_forked_child_can_call_and_is_told_what_it_cannot_do
    # qemu makes up /proc/PID/stat, so the test never sees the main thread end.
    a_library_loads_after_the_main_thread_has_exited
)
left_out=(
    # qemu-user leaks about 280 kB for each thread that ends, so every plugin seems to leak. In the
    # virtual machine these take too long.
    stress::it_finds_a_leak stress::the_samples_pass stress::thread_locals_pass
    # qemu-user has neither get_robust_list nor process_vm_readv, so the loader keeps the library
    # mapped. The virtual machine lacks the compiler that this test runs.
    a_thread_that_the_host_starts_during_the_load_is_no_obstacle
    # Debian's Rust has no shared standard library.
    a_plugin_with_a_shared_std_stays_mapped
    # qemu-user refuses seccomp filters. generations-aarch64.sh runs this test.
    with_seccomp_refusing_membarrier_later
    # These take minutes here: the compiler's messages, loom's models of the gate, and two plugins
    # that are slow to build.
    compile_errors:: mediator::
    a_plugin_with_default_features_works_but_cannot_be_a_host a_plugin_with_other_optimisations_agrees
    # Under qemu-user the best path is the portable one, which has its own test.
    the_demo_loses_nothing_on_the_best_path
)
skipped=("${need_a_kernel[@]}" "${left_out[@]}")

# The same packages are always named, so that each test is built once.
run_tests() {
    .ci/platforms/aarch64.sh test --locked --workspace --exclude objsys-benches --no-fail-fast "$@"
}

suites=(c core demo state swaps tools unloading values)
run_tests --lib "${suites[@]/#/--test=}" -- "${skipped[@]/#/--skip=}"
# `objsys stress` starts itself again, which asks the real kernel to run a program for aarch64.
# So the tests that use it are skipped.
run_tests --test=command -- --skip=stress:: --skip=file_names_and_manifests_are_printed_as_text

# The virtual machine has no compiler, so it gets the plugins that the tests above have built.
target=$(realpath "${CARGO_TARGET_DIR:-target}") tuple=aarch64-unknown-linux-gnu
export AARCH64_RUNNER=$PWD/.ci/platforms/aarch64-vm.sh
export VM_FILES="$PWD/Cargo.toml $target/plugins/built/$tuple"
export VM_ENV="PLUGINS_ARE_BUILT=1 CARGO_TARGET_DIR=$target"
# The races of `core` would take too long there.
run_tests --test=core -- --skip=races::
run_tests --test=unloading -- "${need_a_kernel[@]}"
