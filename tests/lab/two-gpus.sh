#!/bin/sh
# lab: run --cold --gpus 2
# Two GPUs have an A3 each, and plain xl can start one and attach a guest to it.
# shellcheck source=tests/lab/machine/dom0/lab-guests
. lab-guests

first=$(lab-gpus | head -n 1)
second=$(lab-gpus | tail -n 1)

# The lab's two boards are alike, so one profile serves both.
start() {
    cp "/var/lib/gxen/$first.profile" "/var/lib/gxen/$second.profile"
    gxen up --print "$first" >a3.cfg
    xl create -q a3.cfg
    gxen up "$second"
    eventually 60 total_is 'gpus | map(.state) | join(" ")' = 'ready ready'
}

# The guest that names the first GPU never runs. It leaves more room on the second.
placement() {
    lab-config named "vgpu = 'gpu=$first'" >named.cfg
    gxen create --paused named.cfg
    field_is named gpu = "$first"
    create free
    field_is free gpu = "$second"
    computes free
    expect 'the kernels on each GPU' "$(counter kernels) $(lab-gpu-stats 1 | jq .kernels)" = '0 1'
}

# The steps of "Attaching a guest" in docs/protocol.md, with trapped apertures.
attach() {
    lab-config manual 'max_grant_frames = 288' 'cmdline += " lab_cold=1"' >manual.cfg
    xl create -q -p manual.cfg
    xl create -q /dev/null 'name="model"; type="pv"; memory=8; kernel="/usr/lib/gxen/gxen-dm"'
    guest=$(xl domid manual) model=$(xl domid model) a3=$(total 'gpus[0].domid')
    gxen set-target "$model" "$guest"
    front=/local/domain/$model/device/vgpu/0
    back=/local/domain/$a3/backend/vgpu/$model/0
    xenstore-write "$back/frontend" "$front" "$back/frontend-id" "$model" "$back/state" 1 \
        "$front/backend-id" "$a3" "$front/state" 1
    xenstore-chmod -r "$back" "n$a3" "r$model"
    xenstore-chmod -r "$front" "n$model" "r$a3"
    xenstore-write "$front/backend" "$back" "/local/domain/$model/gxen/guest" "guest=$guest" \
        "/local/domain/$a3/gxen/guest/$model" "guest=$guest vram_bytes=$((64 << 20))"
    eventually 60 is_connected "$front"
    xl unpause manual
}

is_connected() { expect "the state of $1" "$(xenstore-read "$1/state")" = 4; }

# The guest writes a word of VRAM through the PRAMIN window, 7 MiB into BAR0, and reads it back.
by_hand() {
    attach
    field_is manual vram_bytes = $((64 << 20))
    device=/sys/bus/pci/devices/0000:00:10.0
    bar0=$(lab-exec manual "echo 1 >$device/enable && head -n 1 $device/resource")
    word=$((${bar0%% *} + (7 << 20)))
    expect 'the word' "$(lab-exec manual "devmem $word 32 0xC0FFEE && devmem $word")" = 0x00C0FFEE
    field_is manual ring_trips -gt 0
}

check 'xl starts one A3, and gxen the other' start || exit
check 'guests go to the GPU that they name, or that has room' placement
check 'a guest attaches by the documented keys' by_hand
