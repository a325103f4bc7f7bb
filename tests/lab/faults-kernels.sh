#!/bin/sh
# lab: run --gpus 2 --guest-linux 6.1 --guest-linux newest --timeout 2400
# suite: all
# The oldest and the newest nouveau also treat each faulty program as on a GPU of their own.
# shellcheck source=tests/lab/machine/dom0/lab-faults
. lab-faults

# compare KERNEL OUTCOME: the outcome is that of a bad command, on which the two differ.
compare() {
    start_pair "$(lab-linux "$1")" 'vgpu = "mapped_ram=32M"'
    # shellcheck disable=SC2046
    same_transcripts $(lab-exec virtual gxen-matrix faults)
    says illegal-instruction 'survived, and the next command ran' ILLEGAL_INSTR_ENCODING
    says bad-host-method "$2" 'PBDMA0.*ILLEGAL_MTHD'
    says store-no-page killed PAGE_NOT_PRESENT
    expect 'the MSIs' "$(interrupts virtual MSI)" -gt 0
}

quota_is_the_cause() {
    if lab-exec --patience 180 virtual gxen-matrix large 48; then fail 'the quota was not met'; fi
    field_is virtual first_cause = pin-quota
    gxen show virtual | grep 'what to do.*mapped_ram'
    computes virtual
}

end_pair() {
    xl destroy bare
    xl destroy virtual
    eventually 60 total_is 'guests | length' = 0
}

check 'Linux 6.1' compare 6.1 survived
check 'a page fault that a quota led to has that as its cause' quota_is_the_cause
check 'its guests leave' end_pair || exit
check 'the newest Linux' compare newest killed
