//! The ready-made kernels, and stepping.

use gxen_shader::kernels::{self, Kernel, LOOP_TURN_INSTRUCTIONS};
use gxen_shader::{FlatMemory, Launch, Status};

const PARAMETERS: u64 = 0x1000;
const A: u64 = 0x1_0000;
const B: u64 = 0x10_0000;
const C: u64 = 0x20_0000;

fn inputs(words: usize) -> ([Vec<u32>; 2], FlatMemory) {
    let make = |factor: u32| (1..=words as u32).map(|i| i.wrapping_mul(factor)).collect::<Vec<_>>();
    let (a, b) = (make(0x9e37_79b9), make(0x85eb_ca6b));
    let mut memory = FlatMemory::default();
    memory.put_words(A, &a);
    memory.put_words(B, &b);
    memory.put_words(C, &vec![0; words + 1]);
    ([a, b], memory)
}

fn launch(kernel: &Kernel, memory: &mut FlatMemory) -> Launch {
    memory.put(0, &kernel.code);
    memory.put_words(PARAMETERS, &kernel.parameters);
    Launch::new(kernel.config(0, PARAMETERS)).unwrap()
}

/// Returns the thread-instructions executed.
fn run(kernel: &Kernel, memory: &mut FlatMemory, budget: u64) -> u64 {
    let (mut launch, mut executed) = (launch(kernel, memory), 0);
    loop {
        let step = launch.step(memory, budget);
        executed += step.executed;
        if step.status != Status::More {
            assert_eq!(step.status, Status::Done);
            return executed;
        }
    }
}

#[test]
fn matrices_add() {
    let n = 131;
    let ([a, b], mut memory) = inputs(n * n);
    run(&kernels::matrix_add(A, B, C, n as u32), &mut memory, u64::MAX);
    let sum: Vec<u32> = a.iter().zip(b).map(|(a, b)| a.wrapping_add(b)).chain([0]).collect();
    assert_eq!(memory.words(C, n * n + 1), sum);
}

#[test]
fn matrices_multiply_alike_in_steps_of_any_size() {
    let n = 37;
    let counts = [0, 1000, u64::MAX].map(|budget| {
        let ([a, b], mut memory) = inputs(n * n);
        let executed = run(&kernels::matrix_multiply(A, B, C, n as u32), &mut memory, budget);
        for (at, found) in memory.words(C, n * n).into_iter().enumerate() {
            let terms = (0..n).map(|k| a[at / n * n + k].wrapping_mul(b[k * n + at % n]));
            assert_eq!(found, terms.fold(0, u32::wrapping_add));
        }
        executed
    });
    assert_eq!(counts, [counts[0]; 3]);
}

#[test]
fn copy_and_fill_touch_only_their_words() {
    let words = 140_001;
    let ([mut a, _], mut memory) = inputs(words);
    run(&kernels::copy(A, C, words as u32), &mut memory, u64::MAX);
    run(&kernels::fill(C + 4, 7, 2), &mut memory, u64::MAX);
    assert_eq!(run(&kernels::fill(C, 9, 0), &mut memory, u64::MAX), 0);
    a[1..3].fill(7);
    a.push(0);
    assert_eq!(memory.words(C, words + 1), a);
}

#[test]
fn a_counted_loop_costs_what_it_says() {
    let (_, mut memory) = inputs(1);
    let [short, long] = [10, 1010].map(|n| run(&kernels::counted_loop(n, C), &mut memory, 500));
    assert_eq!(long - short, 1000 * LOOP_TURN_INSTRUCTIONS);
    assert_eq!(memory.words(C, 1), [1010]);
}

#[test]
fn an_endless_loop_keeps_to_its_budget() {
    let mut memory = FlatMemory::default();
    let mut launch = launch(&kernels::endless_loop(), &mut memory);
    for _ in 0..100 {
        let step = launch.step(&mut memory, 3200);
        assert_eq!((step.executed, step.status), (3200, Status::More));
    }
}
