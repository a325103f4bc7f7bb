#!/bin/sh
# lab: run --timeout 1800
# suite: all
# The virtual GPU as a PCI function: a legacy interrupt line, a reset, D3, and its flush registers.
# shellcheck source=tests/lab/machine/dom0/lab-faults
. lab-faults

# in_guest LINE: runs a line for the shell, with the function's folder in $gpu.
in_guest() {
    # shellcheck disable=SC2016
    lab-exec --patience 300 guest 'set -e; gpu=$(dirname "$(grep -l 0x10de /sys/bus/pci/devices/*/vendor)")
        '"$1"
}

start() {
    create guest 'cmdline += " noapic lab_cold=1"'
    in_guest 'lab-nouveau config=NvMSI=0; grep nvkm /proc/interrupts' | grep XT-PIC
}

# A mistake always interrupts, and its channel waits until that is handled.
hears() {
    in_guest 'dmesg -c >/dev/null; gxen-matrix fault illegal-instruction; dmesg' >heard
    grep 'survived, and the next command ran' heard
    grep ILLEGAL_INSTR_ENCODING heard
    exits 1 grep 'nobody cared' heard
}

# shellcheck disable=SC2016
flushes_read_as_done() {
    values=$(in_guest 'bar=$(head -n 1 $gpu/resource | cut -d " " -f 1)
        for at in 0x70000 0x70004 0x70010; do devmem $((bar + at)) 32 1; devmem $((bar + at)); done')
    expect 'the flush registers' "$(echo "$values" | sort -u)" = 0x00000000
}

# shellcheck disable=SC2016
reset_and_msi() {
    in_guest 'rmmod nouveau; echo 1 >$gpu/reset; lab-nouveau runpm=1; echo on >$gpu/power/control'
    hears
    expect 'the MSIs' "$(interrupts guest MSI)" -gt 0
}

# shellcheck disable=SC2016
sleeps_and_wakes() {
    in_guest 'echo auto >$gpu/power/control'
    eventually 300 field_is guest driver = suspended
    expect 'the power state' "$(in_guest 'cat $gpu/power_state')" = D3hot
    computes guest
    field_is guest last_fault = engine-error
}

check 'the driver loads with neither MSI nor an I/O APIC' start || exit
check 'every flush reads as done' flushes_read_as_done
check 'after a reset of the function, the driver loads again with MSI' reset_and_msi
check 'an idle GPU goes to D3, and wakes for a program' sleeps_and_wakes
