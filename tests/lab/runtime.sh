#!/bin/sh
# lab: run --plain --image gxen-selftest
# The unikernel runtime's services work on Xen, and its page tables stop what they should.
# shellcheck source=tests/lab/machine/common/lab-checks
. lab-checks

# boot CHECK PATTERN: runs one of the image's checks, whose log must come to hold the pattern.
boot() {
    log=/var/log/xen/console/guest-$1.log
    xl create -q /dev/null "name='$1'; type='pv'; memory=8; cmdline='$1';
        kernel='/added/gxen-selftest'; ramdisk='/etc/group'"
    eventually 60 grep -q "$2" "$log" || fail "$(cat "$log")"
}

# stopped CHECK: the access faults, and the log names its address and the instruction's.
stopped() {
    boot "$1" 'at rip 0x'
    target=$(sed -n 's/.*target \(0x[0-9a-f]*\).*/\1/p' "$log")
    grep -q "$target at rip" "$log" || fail "$(cat "$log")"
}

# With no stack left to report on, it is Xen that stops the domain and names the address.
overflow() {
    guard=$(sed -n 's/.*target 0x\([0-9a-f]*\)000.*/\1/p' /var/log/xen/console/guest-write-guard.log)
    boot overflow-stack descending
    eventually 30 xen_logged "Pagetable walk from 0*${guard}[0-9a-f]\{3\}:"
}

xen_logged() { xl dmesg | grep "$1"; }

check 'heap, watches, timer, event channels and grants' boot services passed
for place in code constant guard null ramdisk; do
    check "a write to $place faults" stopped write-$place
done
for place in constant data stack start-info heap; do
    check "a jump to $place faults" stopped execute-$place
done
check 'an invalid opcode is reported' boot invalid-opcode 'at rip 0x'
check 'a stack overflow stops at the guard page' overflow
check 'an integer overflow is caught' boot overflow-integer 'with overflow'
