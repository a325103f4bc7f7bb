#!/bin/sh
# lab: run --cold --gpus 2
# suite: all
# Two GPUs have an A3 each, with its own quotas, and plain xl can start one and attach a guest to it.
# shellcheck source=tests/lab/machine/dom0/lab-guests
. lab-guests

first=$(lab-gpus | head -n 1)
second=$(lab-gpus | tail -n 1)
# An awkward name, and how xl files and metrics spell it.
awkward="the café's \"GPU\" box"
escaped=$(echo "$awkward" | sed 's/"/\\"/g')

# The lab's two boards are alike, so one profile serves both.
start() {
    cp "/var/lib/gxen/$first.profile" "/var/lib/gxen/$second.profile"
    gxen up --print "$first" --mapped-ram 128M >a3.cfg
    xl create -q a3.cfg
    gxen up "$second" --mapped-ram 4G --slice 2ms
    eventually 60 total_is 'gpus | map(.state) | join(" ")' = 'ready ready'
    total_is 'gpus | map(.mapped_ram_bytes / 1048576) | join(" ")' = '128 4096'
}

# The guest that names the first GPU never runs. It leaves more room on the second.
placement() {
    lab-config named "vgpu = 'gpu=$first'" "name = \"$escaped\"" >named.cfg
    gxen create --paused named.cfg
    field_is "$awkward" gpu = "$first"
    create free
    field_is free gpu = "$second"
    computes free
    expect 'the kernels on each GPU' "$(counter kernels) $(lab-gpu-stats 1 | jq .kernels)" = '0 1'
}

stays_text() {
    field_is "$awkward" name = "$awkward"
    field_is "$awkward" domid = "$(xl domid "$awkward")"
    gxen metrics | grep -F "gxen_guest_weight{gpu=\"$first\",guest=\"$escaped\"} 1"
}

# bar N: prints the address of that BAR of the first GPU.
bar() { sed -n "$(($1 + 1))s/ .*//p" "/sys/bus/pci/devices/$first/resource"; }

# The steps of "Attaching a guest" in docs/protocol.md, in slot 1, since the paused guest has 0.
# xl maps all the I/O memory that it permits, so that is put at 4 GiB, out of the guest's way.
attach() {
    bar1=$(($(bar 1) + (32 << 20))) bar3=$(($(bar 3) + (9 << 20)))
    iomem=$(printf 'iomem = ["%x,1000@100000", "%x,900@101000"]' $((bar1 >> 12)) $((bar3 >> 12)))
    lab-config manual 'max_grant_frames = 288' "$iomem" >manual.cfg
    xl create -q -p manual.cfg
    xl create -q /dev/null 'name="model"; type="pv"; memory=8; kernel="/usr/lib/gxen/gxen-dm"' "$iomem"
    guest=$(xl domid manual) model=$(xl domid model) a3=$(total 'gpus[0].domid')
    gxen set-target "$model" "$guest"
    front=/local/domain/$model/device/vgpu/0
    back=/local/domain/$a3/backend/vgpu/$model/0
    xenstore-write "$back/frontend" "$front" "$back/frontend-id" "$model" "$back/state" 1 \
        "$front/backend-id" "$a3" "$front/state" 1
    xenstore-chmod -r "$back" "n$a3" "r$model"
    xenstore-chmod -r "$front" "n$model" "r$a3"
    xenstore-write "$front/backend" "$back" \
        "/local/domain/$model/gxen/guest" "guest=$guest bar1=$bar1 bar3=$bar3" \
        "/local/domain/$a3/gxen/guest/$model" "guest=$guest vram_bytes=$((64 << 20)) slot=1"
    eventually 60 is_connected "$front"
    xl unpause manual
}

is_connected() { expect "the state of $1" "$(xenstore-read "$1/state")" = 4; }

by_hand() {
    attach
    field_is manual vram_bytes = $((64 << 20))
    computes manual
    field_is manual aperture_traps = 0
    expect 'the kernels on the first GPU' "$(counter kernels)" = 1
}

check 'xl starts one A3, and gxen the other' start || exit
check 'guests go to the GPU that they name, or that has room' placement
check 'a name with spaces, quotes and an accent stays text' stays_text
check 'a guest attaches by the documented keys, and computes' by_hand
