#!/usr/bin/env bash
# The demo and the main test suites for x86-64 Windows, under wine.
set -euo pipefail

skipped=(
    # It needs a pipe to the compiler, which wine cannot give it.
    compile_errors::
    # The process aborts under wine when loom's models begin. They do not depend on the system.
    lifetime:: mediator::
    # These fail or hang under wine. docs/windows.md lists them.
    cycles::a_stream_of the_folders_are_deleted_as_by_cargo_clean
    thread_locals_pass_whoever_destroys_them a_plugin_that_aborts_on_panic_is_flagged
    a_plugin_with_default_features_works_but_cannot_be_a_host
)
suites=(windows demo command c core state swaps tools values)
.ci/platforms/windows.sh test --locked --workspace --exclude objsys-benches --no-fail-fast \
    "${suites[@]/#/--test=}" -- "${skipped[@]/#/--skip=}"
