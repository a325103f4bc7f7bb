//! Thread-instructions a second, which `divan` prints as items.

use divan::Bencher;
use divan::counter::ItemsCount;
use gxen_shader::kernels::{self, Kernel};
use gxen_shader::{FlatMemory, Launch, Status};

const PARAMETERS: u64 = 0x1000;
const MATRICES: [u64; 3] = [1 << 20, 2 << 20, 3 << 20];
const MEMORY_BYTES: usize = 4 << 20;

fn main() {
    divan::main();
}

fn measure(bencher: Bencher, kernel: &Kernel) {
    let mut memory = FlatMemory(vec![0; MEMORY_BYTES]);
    memory.put(0, &kernel.code);
    memory.put_words(PARAMETERS, &kernel.parameters);
    let mut run = || {
        let mut launch = Launch::new(kernel.config(0, PARAMETERS)).expect("a valid launch");
        let step = launch.step(&mut memory, u64::MAX);
        assert_eq!(step.status, Status::Done);
        step.executed
    };
    bencher.counter(ItemsCount::new(run())).bench_local(run);
}

#[divan::bench(sample_count = 20)]
fn matrix_add(bencher: Bencher) {
    let [a, b, c] = MATRICES;
    measure(bencher, &kernels::matrix_add(a, b, c, 512));
}

#[divan::bench(sample_count = 20)]
fn matrix_multiply(bencher: Bencher) {
    let [a, b, c] = MATRICES;
    measure(bencher, &kernels::matrix_multiply(a, b, c, 64));
}

#[divan::bench(sample_count = 20)]
fn counted_loop(bencher: Bencher) {
    measure(bencher, &kernels::counted_loop(30_000, MATRICES[0]));
}
