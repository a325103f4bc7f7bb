#!/bin/sh
# lab: run --patience 1800
# suite: all
# What goes wrong in one guest, or in A3, harms no other.
# shellcheck source=tests/lab/machine/dom0/lab-guests
. lab-guests

start() {
    start_healthy
    holdings >/tmp/alone
    create faulty 'vgpu = "timeout=2s"'
    computes faulty
}

repeated_hangs() {
    for count in 1 2; do
        hangs faulty
        field_is faulty hangs = $count
        job_advances healthy
    done
    gxen list | grep 'faulty.*h[au]ng'
    computes faulty
}

grant_leak() {
    pinned=$(field faulty pinned_pages)
    for n in 256 64; do lab-exec faulty gxen-matrix madd $n --repeat 10; done
    eventually 90 field_is faulty pinned_pages -le "$pinned"
}

shared_memory() {
    lab-exec healthy gxen-matrix mark 0
    lab-exec faulty gxen-matrix scan 0
}

# The guest's pages are taken from the GPU with its work still queued, then freed and used again.
stale_dma() {
    lab-exec faulty 'lab-job start madd 128 --queue 50 && lab-job advances'
    gxen reset faulty
    eventually 90 field_is faulty pinned_pages = 0
    lab-exec faulty 'killall -q -KILL gxen-matrix; cp /boot/vmlinuz marker'
    job_advances healthy
    expect 'the marker' "$(lab-exec faulty 'cksum <marker')" = "$(cksum </boot/vmlinuz)"
}

repeated_resets() {
    resets=$(total 'gpus[0].gpu_resets')
    for _ in 1 2 3 4 5; do gxen reset faulty; done
    reload_driver faulty
    start_job faulty
    total_is 'gpus[0].gpu_resets' = "$resets"
}

crash_under_load() {
    job_advances faulty
    exits 125 lab-exec faulty 'echo c >/proc/sysrq-trigger'
    eventually 120 holds_as /tmp/alone
}

second_start() {
    create faulty 'vgpu = "timeout=0"'
    computes faulty
}

destroy_mid_job() {
    lab-exec faulty gxen-matrix spin 2>endless &
    eventually 180 grep spinning endless
    eventually 90 field_is faulty busy = true
    xl destroy faulty
    exits 125 wait $!
    eventually 120 holds_as /tmp/alone
}

stub_domain_dies() {
    create faulty
    start_job faulty
    xl destroy "$(field faulty model_domid)"
    eventually 120 holds_as /tmp/alone
    gxen list --json | jq -e '.events | any(.subject == "faulty" and (.message | test("device model")))'
}

job_has_ended() { exits 1 lab-exec --patience 60 "$1" pidof gxen-matrix; }

a3_restarts() {
    xl destroy gxen-a3
    eventually 120 job_has_ended healthy
    gxen up
    eventually 60 field_is healthy state = running
    reload_driver healthy
    computes healthy
}

check 'a healthy and a faulty guest start' start || exit
scenario 'grant leak' grant_leak
scenario 'shared memory' shared_memory
scenario 'privileged pages' lab-exec --patience 180 faulty gxen-matrix privileged
scenario 'repeated hangs' repeated_hangs
scenario 'stale DMA' stale_dma
scenario 'repeated resets' repeated_resets
scenario 'crash under load' crash_under_load
scenario 'second start' second_start
scenario 'destroy mid-job' destroy_mid_job
scenario 'stub domain dies' stub_domain_dies
check 'A3 restarts' a3_restarts
