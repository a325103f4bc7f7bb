#!/bin/sh
# lab: bare
# Stock nouveau and Mesa judge the model, with neither Xen nor A3 in between.
# shellcheck source=tests/lab/machine/common/lab-checks
. lab-checks

# on_model ARGUMENT...: gxen-matrix is right, and the model ran its one kernel.
on_model() {
    before=$(counter kernels)
    gxen-matrix "$@"
    expect "the model's kernels" "$(counter kernels)" = $((before + 1))
}

nothing_faulted() {
    for name in dma_refused faults errors dropped; do expect "the model's $name" "$(counter $name)" = 0; done
}

refuses_software() {
    exits 1 gxen-matrix madd 16 2>refusal
    grep 'not NVC0' refusal
}

reload() {
    lab-nouveau
    on_model madd 16
}

check 'MADD' on_model madd 512
check 'MMUL' on_model mmul 100
check 'MMUL through shared memory' on_model mmul 64 --tiled
check 'shaders of many kinds' gxen-matrix selftest
check 'nothing faulted' nothing_faulted
check 'nouveau unloads' rmmod nouveau
check 'a software renderer is refused' refuses_software
check 'nouveau loads again' reload
