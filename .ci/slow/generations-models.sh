#!/usr/bin/env bash
# The searches of the tuned path's model that .ci/checks/generations-models.sh leaves out: the other
# broken variants in ARM's ordering, and three readers.
set -euo pipefail
.ci/install spin

verify=generations/model/verify.sh
$verify -DARM NO_FENCE_AFTER_ABORT NO_RELEASE LOCAL_ENTRIES_FIRST LOCAL_ENTRIES_LAST
$verify -DARM ONE_ADVANCE SKIP_CPU NO_OPENING_BARRIER NO_CLOSING_BARRIER ENTRIES_FIRST NO_RESTART
$verify "-DARM -DREADERS=3"
