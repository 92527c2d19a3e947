#!/usr/bin/env bash
# verify.sh OPTIONS [FLAW...]: has spin search tuned.pml with these preprocessor options, such as
# "-DARM". With no flaw, the whole search must find no error. Otherwise each flaw must be caught.
set -euo pipefail

read -ra options <<<"$1"
shift
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cp "$(dirname "$0")/tuned.pml" "$work"
cd "$work"

# Prints the verifier's report for one variant. It exits with 0 whatever it finds.
search() {
    spin "${options[@]}" "-D$1" -a tuned.pml >&2
    cc "$2" -w -DSAFETY -DMEMLIM=3000 -o pan pan.c
    ./pan -n -w24
}

if (($# == 0)); then
    report=$(search CORRECT -O2)
    if ! grep -q 'errors: 0$' <<<"$report" || grep -Eq 'not completed|too small' <<<"$report"; then
        echo "$report"
        exit 1
    fi
    echo "${options[*]}: no error in $(awk '/states, stored/ { print $1 }' <<<"$report") states"
fi

for flaw; do
    report=$(search "$flaw" -O1)
    echo -n "${options[*]} $flaw: "
    grep -o '^pan:1: assertion violated.\{0,24\}' <<<"$report" || { echo "not caught"; exit 1; }
done
