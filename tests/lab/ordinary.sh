#!/bin/sh
# lab: run --patience 900
# A guest that nobody has sized, on a host as Debian sets it up, is an ordinary Xen guest.
# shellcheck source=tests/lab/machine/dom0/lab-guests
. lab-guests

# As with no options on Xen's command line: dom0 balloons, and Xen has little else to give.
fill_host() {
    xl set-parameters gnttab_max_frames=64
    echo 'autoballoon = "on"' >/etc/xen/xl.conf
    lab-config filler "memory = $(($(xl info free_memory) - 600))" >filler.cfg
    xl create -q -p filler.cfg
    expect "A3's memory" "$(memory gxen-a3)" -le 6
}

too_large() {
    holdings >before
    target=$(memory 0)
    exits 5 create huge 'memory = 4096' 2>refusal
    grep 'MiB are missing' refusal
    holds_as before
    expect "dom0's memory" "$(memory 0)" = "$target"
}

start() {
    create guest 'memory = 896' 'maxmem = 1152' \
        'device_model_args_hvm = ["-device", "virtio-rng-pci,addr=0x10"]'
    lab-exec guest lspci -n >devices
    grep '^00:10.0 .* 1af4:' devices
    grep '^00:1f.0 .* 10de:' devices
}

# A guest without a GPU takes all that xl finds free. The supervisor then makes room again.
neighbour() {
    lab-config plain 'memory = 128' >plain.cfg
    xl create -q -p plain.cfg
    eventually 60 xen_has 14
}

xen_has() { expect "Xen's free memory" "$(xl info free_memory)" -ge "$1"; }

# All of its 64 frames, but for those of its disk.
own_grants() {
    holds_grants guest 32000 mmul 32 >held
    grep "^32000 grants are intact; the command's exit status: 0" held
}

large_buffer() {
    lab-exec --patience 300 guest gxen-matrix large 300
    field_is guest faults = 0
    log_is_calm guest
}

grows() {
    xl destroy filler
    eventually 30 xl mem-set guest 1100
    eventually 60 has_memory guest 1090
}

has_memory() { expect "the memory of $1" "$(memory "$1")" -ge "$2"; }

leaves() {
    expect "A3's memory" "$(memory gxen-a3)" -gt 20
    xl destroy guest
    eventually 120 a3_has_shrunk
    expect 'refused DMA' "$(counter dma_refused)" = 0
}

check 'the host is nearly full, and A3 is small' fill_host || exit
check 'a guest that is too large is refused, and leaves nothing' too_large
check 'a guest starts at the cost of dom0, with its GPU in a free slot' start || exit
check 'memory for its mappings is found again after another guest' neighbour
check 'it keeps all its own grants' own_grants
check 'a shader writes 300 MiB of its RAM' large_buffer
check 'xl mem-set makes it grow' grows
check 'A3 gives its share back' leaves
