#!/bin/sh
# lab: none, as each kernels-*.sh boots one kernel for this script
# A stock kernel records the board's profile. Under an A3 that starts from that profile, a guest
# with the same kernel computes, survives its own hang, and is saved and restored.
# shellcheck source=tests/lab/machine/dom0/lab-guests
. lab-guests

provision() {
    # shellcheck disable=SC2046
    gxen provision "$(lab-gpus)" $(lab-linux --provision default)
    gxen up
}

start() {
    create guest
    lab-exec guest uname -r
    computes guest
    lab-exec guest gxen-matrix madd 64
    field_is guest faults = 0
    log_is_calm guest
    lab-exec guest dmesg -r >levels
    exits 1 grep '^<[0-3]>' levels
}

hang() {
    gxen set guest timeout=2s
    hangs guest
    gxen set guest timeout=10s
    start_job guest --pause 1
    log_is_calm guest 1
}

save() {
    gxen save guest guest.saved
    gxen restore guest.saved
    job_advances guest
    lab-exec guest lab-job stop
    computes guest
    field_is guest faults = 0
    log_is_calm guest 1
    expect 'refused DMA' "$(counter dma_refused)" = 0
}

check 'it records a profile, from which A3 starts' provision || exit
check 'a guest computes' start || exit
check 'it survives its hang' hang
check 'it is saved and restored' save
lab-exec guest dmesg -r | grep '^<[0-4]>' | cut -c 4-
