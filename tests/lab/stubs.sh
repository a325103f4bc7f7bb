#!/bin/sh
# lab: run --image gxen-selftest
# A3 copes with device models that go wrong, and a real one handles every kind of access.
# shellcheck source=tests/lab/machine/dom0/lab-guests
. lab-guests

a3=$(xl domid gxen-a3)
a3_log=/var/log/xen/console/guest-gxen-a3.log
free_vram=$(total free_vram_bytes)

# attach MISTAKE: starts a frontend that makes it, and attaches it with the documented keys alone.
attach() {
    xl create -q -e /dev/null "name='$1'; type='pv'; memory=8; cmdline='frontend $1';
        kernel='/added/gxen-selftest'"
    id=$(xl domid "$1")
    log=/var/log/xen/console/guest-$1.log
    front=/local/domain/$id/device/vgpu/0
    back=/local/domain/$a3/backend/vgpu/$id/0
    orders=/local/domain/$a3/gxen/guest/$id
    xenstore-write "$back/frontend" "$front" "$back/frontend-id" "$id" "$back/state" 1 \
        "$front/backend-id" "$a3" "$front/state" 1
    xenstore-chmod -r "$back" "n$a3" "r$id"
    xenstore-chmod -r "$front" "n$id" "r$a3"
    xenstore-write "$front/backend" "$back" "$orders" "guest=$id vram_bytes=$((32 << 20))"
    eventually 60 grep -q 'going wrong' "$log"
}

detach() {
    xl destroy "$id"
    xenstore-rm "$orders" "${back%/0}"
    eventually 30 total_is free_vram_bytes = "$free_vram"
}

error_has() { xenstore-read "$back/error" | grep "$1"; }

# closed MISTAKE REASON: A3 closes the link, says why, and takes the VRAM back by itself.
closed() {
    attach "$1"
    eventually 30 error_has "$2"
    total_is free_vram_bytes = "$free_vram"
    [ "$1" = crash ] || eventually 30 grep -q passed "$log"
    detach
}

cpu_tenths() { xl list "$1" | awk 'NR == 2 { print $NF * 10 }'; }

# weathered MISTAKE: during the storm A3 answers dom0, on far less CPU time than the storm has.
weathered() {
    attach "$1"
    [ "$1" != state-storm ] || eventually 60 grep -q "model $id changes its state too often" "$a3_log"
    storm=$(cpu_tenths "$id")
    own=$(cpu_tenths "$a3")
    eventually 120 storm_has_had $((storm + 20))
    expect "A3's CPU time" $((4 * ($(cpu_tenths "$a3") - own))) -le $(($(cpu_tenths "$id") - storm))
    total_is 'gpus[0].state' = ready
    detach
}

storm_has_had() { [ "$(cpu_tenths "$id")" -ge "$1" ]; }

accesses() {
    create accesses 'vcpus = 2' 'vgpu = "vram=32M,aperture=trap"' 'cmdline += " lab_cold=1"'
    lab-exec accesses lab-accesses /sys/bus/pci/devices/0000:00:10.0 | grep '^2 vCPUs'
    field_is accesses aperture_traps -gt 1000
    xl destroy accesses
}

check 'an unknown version is refused' closed bad-version 'not offered'
check 'a bad grant is refused' closed bad-ring-ref2 'refused a grant'
check 'a bad event channel is refused' closed bad-event-channel 'bind an event channel'
check 'a bad ring index closes the link' closed bad-index 'ind[ei]'
check 'a crashed device model is noticed' closed crash died
check 'event storm' weathered signal-storm
check 'xenstore storm' weathered state-storm
check 'two vCPUs, every width, and rep' accesses
