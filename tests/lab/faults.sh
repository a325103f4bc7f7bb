#!/bin/sh
# lab: run --gpus 2
# A faulty program meets the same end, and leaves the same log, as on a GPU of its own. The guest
# hears of each mistake through an interrupt pin, as it has no MSI.
# shellcheck source=tests/lab/machine/dom0/lab-faults
. lab-faults

compare() {
    # shellcheck disable=SC2046
    same_transcripts $(lab-exec virtual gxen-matrix faults)
    says illegal-instruction 'survived, and the next command ran' ILLEGAL_INSTR_ENCODING
    says glsl-overrun 'survived, and the next command ran' OOR_ADDR
    says bad-value survived 'DATA_ERROR 00000004 .INVALID_VALUE.* class 90c0 mthd 1694'
    says firmware-method survived 'FECS MTHD subc 0 class 90c0 mthd 0500'
    says software-method survived 'EMPTY_SUBC.* mthd 0700'
    says bad-host-method 'killed, and the next command did not run' 'PBDMA0.*ILLEGAL_MTHD'
    says store-no-page killed 'WRITE. at 0*7800000 .*PAGE_NOT_PRESENT'
}

on_the_pin() {
    expect 'the interrupts on the pin' "$(interrupts virtual IO-APIC)" -gt 0
    computes virtual
}

status() {
    field_is virtual driver = active
    field_is virtual first_cause = page-fault
    gxen show virtual | grep 'what to do.*mend the program'
    lab-exec virtual rmmod nouveau
    total_is 'guests[0] | .state + " " + .driver' = 'running absent'
    gxen list | grep 'virtual.*no driver has the GPU'
}

check 'a guest with its own GPU, and one without MSI' start_pair '' 'cmdline += " pci=nomsi"' || exit
check 'each mistake has the same end and the same log' compare
check 'the guest computes on its interrupt pin' on_the_pin
check 'status gives the cause, and says when no driver has the GPU' status
