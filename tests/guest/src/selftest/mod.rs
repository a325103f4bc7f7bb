//! Small kernels that between them use most of the instruction set, checked against the CPU.
//!
//! Each case is the body of a GLSL function `uvec4 run(uint a, uint b)` beside the same
//! function in Rust. `common.glsl` declares what the bodies share.

mod arithmetic;
mod control;
mod memory;

use crate::Result;
use crate::gpu::{Binding, Gpu};
use crate::random::Random;

const GRID: [u32; 3] = [2, 2, 1];
const GROUP_THREADS: usize = 64;
const THREADS: usize = 4 * GROUP_THREADS;
const COUNTERS: usize = 64;
const SEED: u32 = 0x9e37_79b9;
/// The first threads get every pair of these as inputs.
const EDGES: [u32; 8] = [0, 1, 2, 31, 0x7fff_ffff, 0x8000_0000, 0xffff_0000, u32::MAX];
/// The error allowed in approximate results: relative above 1, absolute below.
const TOLERANCE: f32 = 1e-4;

struct Case {
    name: &'static str,
    glsl: &'static str,
    expected: fn(Thread) -> [u32; 4],
    /// The results are floats that hardware only approximates.
    approximate: bool,
    /// The GPU reads the size of the grid from a buffer.
    indirect: bool,
}

impl Case {
    const fn new(name: &'static str, glsl: &'static str, expected: fn(Thread) -> [u32; 4]) -> Self {
        Self { name, glsl, expected, approximate: false, indirect: false }
    }

    const fn approximate(self) -> Self {
        Self { approximate: true, ..self }
    }

    const fn indirect(self) -> Self {
        Self { indirect: true, ..self }
    }

    fn accepts(&self, found: u32, expected: u32) -> bool {
        let (x, y) = (f32::from_bits(found), f32::from_bits(expected));
        found == expected || self.approximate && (x - y).abs() <= TOLERANCE * y.abs().max(1.0)
    }

    fn run(&self, gpu: &Gpu, inputs: &[u32]) -> Result<Vec<u32>> {
        let common = include_str!("common.glsl");
        let kernel = gpu.load(&format!("{common}uvec4 run(uint a, uint b) {{{}}}", self.glsl))?;
        gpu.set(kernel, "table", Thread::new(inputs, 0).table());
        let mut found = vec![0xdead_beef; THREADS * 4];
        let results = gpu.upload(Binding::Storage(1), &found)?;
        gpu.upload(Binding::Storage(2), &[0; COUNTERS])?;
        if self.indirect {
            gpu.dispatch_indirect(gpu.upload(Binding::Storage(3), &GRID)?);
        } else {
            gpu.dispatch(GRID);
        }
        gpu.wait()?;
        gpu.download(results, &mut found)?;
        Ok(found)
    }

    /// Describes the first thread whose results are wrong.
    fn first_mistake(&self, inputs: &[u32], found: &[u32]) -> Option<String> {
        found.chunks(4).enumerate().find_map(|(index, found)| {
            let thread @ Thread { a, b, .. } = Thread::new(inputs, index);
            let expected = (self.expected)(thread);
            let right = found.iter().zip(expected).all(|(&x, y)| self.accepts(x, y));
            (!right).then(|| {
                format!("thread {index} with {a:#x}, {b:#x} gave {found:x?}, not {expected:x?}")
            })
        })
    }
}

/// What one thread of a kernel can see.
#[derive(Clone, Copy)]
struct Thread<'a> {
    a: u32,
    b: u32,
    index: usize,
    inputs: &'a [u32],
}

impl<'a> Thread<'a> {
    fn new(inputs: &'a [u32], index: usize) -> Self {
        Self { a: inputs[2 * index], b: inputs[2 * index + 1], index, inputs }
    }

    fn local(self) -> usize {
        self.index % GROUP_THREADS
    }

    /// The thread of the same group whose local index is `local`, modulo the group's size.
    fn peer(self, local: usize) -> Self {
        Self::new(self.inputs, self.index - self.local() + local % GROUP_THREADS)
    }

    fn group(self) -> impl Iterator<Item = Self> {
        (0..GROUP_THREADS).map(move |local| self.peer(local))
    }

    /// The words of the uniform array `table`.
    fn table(self) -> &'a [u32] {
        &self.inputs[200..208]
    }

    /// The words of the uniform buffer `block`.
    fn block(self) -> &'a [u32] {
        &self.inputs[256..320]
    }
}

/// Runs every case and prints a line for each. Any failure is an error.
pub fn run() -> Result<()> {
    let mut inputs: Vec<u32> =
        EDGES.iter().flat_map(|&a| EDGES.map(|b| [a, b])).flatten().collect();
    inputs.extend(Random::new(SEED).words(2 * THREADS - inputs.len()));
    let gpu = Gpu::open()?;
    gpu.upload(Binding::Storage(0), &inputs)?;
    gpu.upload(Binding::Uniform(0), Thread::new(&inputs, 0).block())?;

    let (mut passed, mut failed) = (0, 0);
    for case in
        [arithmetic::CASES, control::CASES, memory::CASES, control::INDIRECT].into_iter().flatten()
    {
        let found = case.run(&gpu, &inputs).map_err(|error| format!("{}: {error}", case.name))?;
        match case.first_mistake(&inputs, &found) {
            None => {
                passed += 1;
                println!("ok    {}", case.name);
            }
            Some(mistake) => {
                failed += 1;
                println!("WRONG {}: {mistake}", case.name);
            }
        }
    }
    println!("selftest: {passed} passed, {failed} failed");
    if failed == 0 { Ok(()) } else { Err("the GPU and the CPU disagree".into()) }
}
