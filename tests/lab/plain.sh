#!/bin/sh
# lab: run --plain
# suite: all
# What Gxen's tests rest on: lab-exec, and pass-through of the model to a guest.
# shellcheck source=tests/lab/machine/common/lab-checks
. lab-checks

boot() {
    lab-config guest "$@" >guest.cfg
    xl create -q guest.cfg
    lab-exec guest true
}

pass_through() {
    boot "pci = ['$(lab-gpus)']"
    computes guest
    expect "the model's kernels" "$(counter kernels)" = 1
    expect 'refused DMA' "$(counter dma_refused)" = 0
    msis=$(lab-exec guest grep -i 'msi.*nvkm' /proc/interrupts | awk '{ print $2 }')
    expect "the guest's MSIs" "$msis" -gt 0
    xl destroy guest
}

streams() {
    exits 7 lab-exec guest 'echo out; echo error >&2; exit 7' >stdout 2>stderr
    expect 'the two streams' "$(cat stdout) and $(cat stderr)" = 'out and error'
    expect 'the words' "$(lab-exec guest printf '[%s]' "it's" 'a  b')" = "[it's][a  b]"
    lab-exec guest head -c 50000 /usr/bin/busybox >start
    head -c 50000 /usr/bin/busybox | cmp - start
}

concurrent() {
    lab-exec guest 'mkfifo pipe; cat pipe' >received &
    lab-exec guest 'until [ -p pipe ]; do sleep 0.1; done; echo hello >pipe'
    wait $!
    expect 'the message' "$(cat received)" = hello
}

deadline() {
    exits 124 lab-exec --timeout 5 guest sleep 1234
    exits 1 lab-exec guest 'ps | grep "slee[p] 1234"'
}

# Leaves a command running in the guest until its file `go` appears.
start_waiting() {
    lab-exec guest 'echo before; until [ -e go ]; do sleep 1; done; rm go; echo after' >waiter &
    eventually 30 grep before waiter
}

save_and_restore() {
    start_waiting
    xl save guest saved
    xl restore saved
    rm saved
    lab-exec guest touch go
    wait $!
    expect 'the output' "$(xargs <waiter)" = 'before after'
}

reboots() {
    exits 125 lab-exec guest 'touch old; reboot -f'
    exits 1 lab-exec guest test -e old
}

destroyed() {
    start_waiting
    domain=$(xl domid guest)
    xl destroy guest
    exits 125 wait $!
    exits 1 xenstore-exists "/local/domain/$domain"
}

check 'a guest computes on the GPU passed through' pass_through
check 'a guest boots without a GPU' boot
check 'lab-exec carries words, output and status' streams
check 'lab-exec runs commands at the same time' concurrent
check 'lab-exec kills a late command' deadline
check 'lab-exec follows a guest through save and restore' save_and_restore
check 'lab-exec follows a guest through a reboot' reboots
check 'lab-exec reports a destroyed guest' destroyed
