#!/usr/bin/env bash
# The lints, the demo and the tests for x86-64 Windows, under wine.
set -euo pipefail

skipped=(
    # These test the macros' messages, which are the same on every system. They need a pipe to
    # rustc, and wine cannot give a pipe to a Linux program.
    compile_errors::
    # These are loom's models, which do not depend on the system either. Loom ends its coroutines by
    # unwinding. Under wine that finds no handler, and the process aborts.
    instance_lock:: mediator::
    lifetime::exactly_one_thread lifetime::a_swap_that_sees lifetime::versions_that_share
    # Wine keeps a deleted folder listed, and lets it be opened, until its last handle is closed. So
    # `remove_dir_all` finds the watched folder again and again. It does that without objsys too, for
    # any open folder. See `set_fd_disposition` in wine's server/fd.c.
    the_folders_are_deleted_as_by_cargo_clean
)
everything=(--locked --workspace --exclude objsys-benches)

# No test here reads debug information, and everything builds and loads faster without it.
export CARGO_PROFILE_DEV_DEBUG=false
# Most of the tests' time goes in waiting for wine.
export RUST_TEST_THREADS=${RUST_TEST_THREADS:-4}

.ci/platforms/windows.sh test "${everything[@]}" --tests --no-fail-fast -- "${skipped[@]/#/--skip=}"
# For this target, clippy mistakes a `const` thread-local for one that is not.
.ci/platforms/windows.sh clippy "${everything[@]}" --all-targets -- \
    -D warnings -A clippy::missing_const_for_thread_local
