#!/usr/bin/env bash
# Checks the tuned path's model with spin, and the portable code with loom. Each must also catch
# the broken variants. .ci/slow/generations-models.sh has the longer searches.
set -euo pipefail
.ci/install spin

verify=generations/model/verify.sh
$verify -DX86
$verify -DARM
$verify -DX86 ONE_ADVANCE SKIP_CPU NO_OPENING_BARRIER NO_CLOSING_BARRIER ENTRIES_FIRST NO_RESTART
$verify -DARM EXITS_APART

RUSTFLAGS="--cfg loom" cargo test --locked -p objsys-generations --lib --target-dir target/loom checks::loom
