#!/usr/bin/env bash
# The demo and the main test suites for x86-64 Windows, under wine.
set -euo pipefail

# The benchmarks need Linux. The compiler's messages do not depend on the target, and their test
# needs a pipe to the compiler, which wine cannot give it.
suites=(windows demo command c core state swaps tools values)
.ci/platforms/windows.sh test --locked --workspace --exclude objsys-benches --no-fail-fast \
    "${suites[@]/#/--test=}" -- --skip compile_errors::
