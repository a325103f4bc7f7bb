#!/bin/sh
# lab: none, as essentials.sh and sharing.sh begin with this script
# Two guests with stock nouveau and Mesa add and multiply matrices at the same time through A3.
# shellcheck source=tests/lab/machine/dom0/lab-guests
. lab-guests

start() {
    create alpha 'vgpu = "vram=512M"'
    create beta 'vgpu = "vram=512M"' "${beta_linux:-}"
    for guest in alpha beta; do lab-exec "$guest" test -e /dev/dri/renderD128; done
}

# in_each GUESTS COMMAND: runs it in all of them at once, since busy guests are slow to answer.
# What each prints is left in GUEST.out.
in_each() {
    started=
    for guest in $1; do
        lab-exec --patience 300 "$guest" "$2" >"$guest.out" &
        started="$started $!"
    done
    for process in $started; do wait "$process"; done
}

# together JOB GUEST...: the guests repeat the job at the same time, and the model ran each kernel.
# A guest that is named twice runs two programs.
together() {
    job=$1
    shift
    guests=$(printf '%s\n' "$@" | uniq)
    before=$(counter kernels)
    in_each "$*" "lab-job start $job"
    # After the first round all have begun, so in the second each gets on beside all the others.
    in_each "$guests" 'lab-job advances'
    in_each "$guests" 'lab-job advances'
    in_each "$guests" 'lab-job stop'
    total=0
    for guest in $guests; do
        runs=$(cat "$guest.out")
        echo "$guest: $job, $runs times, with every element right"
        total=$((total + runs))
    done
    kernels=$(($(counter kernels) - before))
    echo "the model ran $kernels kernels"
    # Each program may have been stopped between a kernel and its check.
    expect "the model's kernels" $kernels -ge $total
    expect "the model's kernels" $kernels -le $((total + $#))
}

no_faults() {
    gxen list
    for guest in alpha beta; do
        field_is $guest gpu_time_ns -gt 0
        field_is $guest faults = 0
    done
    for name in dma_refused faults errors dropped; do expect "the model's $name" "$(counter $name)" = 0; done
}

# budget WHAT AMOUNT LIMIT UNIT
budget() {
    echo "$1: $2 $4, of $3 $4 allowed"
    expect "$1" "$2" -le "$3"
}

budgets() {
    for image in /usr/lib/gxen/*; do budget "$image" $(($(stat -c %s "$image") / 1024)) 1023 KiB; done
    budget "A3's domain, with two guests" "$(memory gxen-a3)" 32 MiB
    for guest in alpha beta; do
        budget "the device model of $guest" "$(memory "$(field $guest model_domid)")" 8 MiB
    done
}

check 'two guests boot with stock nouveau' start || exit
check 'both add at the same time' together 'madd 128' alpha beta
check 'both multiply at the same time' together 'mmul 64' alpha beta
check 'both had GPU time, and nothing faulted' no_faults
check 'the budgets hold' budgets
