#!/bin/sh
# lab: run
# Two guests with stock nouveau and Mesa add and multiply matrices at the same time through A3.
# shellcheck source=tests/lab/machine/dom0/lab-guests
. lab-guests

# How long each guest repeats its job: far longer than one starts before the other.
JOB_SECONDS=20

start() {
    create alpha 'vgpu = "vram=512M"'
    create beta 'vgpu = "vram=512M"'
    for guest in alpha beta; do lab-exec "$guest" test -e /dev/dri/renderD128; done
}

# together PROGRAM N: both guests repeat the program, and the model ran each of their kernels.
together() {
    before=$(counter kernels)
    lab-exec alpha gxen-matrix "$@" --seconds $JOB_SECONDS --json >alpha.json &
    alpha=$!
    lab-exec beta gxen-matrix "$@" --seconds $JOB_SECONDS --json >beta.json &
    eventually 300 both_compute
    wait $!
    wait $alpha
    for guest in alpha beta; do
        jq -r --arg guest $guest '"\($guest): \(.program) \(.n) on \(.renderer), " +
            "\(.repeat) times: \(.checked) elements checked, \(.wrong) wrong"' $guest.json
    done
    kernels=$(($(counter kernels) - before))
    echo "the model ran $kernels kernels"
    expect "the model's kernels" $kernels = "$(jq -s 'map(.repeat) | add' alpha.json beta.json)"
}

# Each guest's GPU time grows between the same two moments.
both_compute() {
    { gxen list --json && sleep 1 && gxen list --json; } |
        jq -es 'map([.guests[].gpu_time_ns]) | transpose | length == 2 and all(.[1] > .[0])'
}

no_faults() {
    gxen list
    for guest in alpha beta; do
        field_is $guest gpu_time_ns -gt 0
        field_is $guest faults = 0
    done
    for name in dma_refused faults errors; do expect "the model's $name" "$(counter $name)" = 0; done
}

# budget WHAT AMOUNT LIMIT UNIT
budget() {
    echo "$1: $2 $4, of $3 $4 allowed"
    expect "$1" "$2" -le "$3"
}

memory() { xl list "$1" | awk 'NR == 2 { print $3 }'; }

budgets() {
    for image in /usr/lib/gxen/*; do budget "$image" $(($(stat -c %s "$image") / 1024)) 1023 KiB; done
    budget "A3's domain" "$(memory gxen-a3)" 32 MiB
    for guest in alpha beta; do
        budget "the device model of $guest" "$(memory "$(field $guest model_domid)")" 8 MiB
    done
}

give_back() {
    for guest in alpha beta; do xl shutdown $guest; done
    eventually 120 holds_as /tmp/idle
}

holdings >/tmp/idle
check 'two guests boot with stock nouveau' start
[ $failures = 0 ] || exit
check 'both add at the same time' together madd 128
check 'both multiply at the same time' together mmul 64
check 'both had GPU time, and nothing faulted' no_faults
check 'the budgets hold' budgets
check 'guests that shut down give everything back' give_back
