#!/usr/bin/env bash
# The linters for C, C++ and shell; the headers and a plugin as C++; and the C plugins under
# valgrind, which finds what the helpers in the headers might leak or overrun.
set -euo pipefail
.ci/install cppcheck g++ shellcheck valgrind

find .ci -type f ! -name released -exec shellcheck {} +

mapfile -t sources < <(find . -name target -prune -o \( -name '*.[ch]' -o -name '*.cpp' \) -print)
cppcheck --quiet --error-exitcode=1 --enable=warning,portability --inline-suppr --library=gnu \
    -j2 -D__SIZEOF_INT128__=16 -Iobjsys/include -Iplugins/tally-c "${sources[@]}"

cargo test --locked --workspace --test c -- --ignored

valgrind="valgrind --quiet --fair-sched=yes --error-exitcode=1 --leak-check=full"
valgrind+=" --show-leak-kinds=definite --errors-for-leak-kinds=definite"
cargo test --locked --workspace --test c --config "target.'cfg(unix)'.runner='$valgrind'" -- \
    agent:: frozen:: tally::a_sleeper kinds::changes kinds::a_panic
