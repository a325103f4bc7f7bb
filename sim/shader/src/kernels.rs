//! Ready-made kernels for a driver that has no compiler.
//!
//! Addresses are GPU virtual addresses, multiples of 4. Matrices are square, in row order,
//! and hold `u32`s whose arithmetic wraps. No kernel needs shared or local memory, and the
//! code of each is the same whatever its arguments.

use crate::asm::opcode::{BRA, EXIT, IADD, IADD_CC, IADD_X, IMAD, IMUL, LD, SHL, SHR, ST};
use crate::asm::{Assembler, Condition, Operand, Register, constant, p, r, special};
use crate::{Config, ConstantBuffer};

/// Threads in a block of the kernels that have one thread for each word.
const BLOCK_THREADS: u32 = 128;
/// Blocks in a row of the grid of [`copy`] and [`fill`].
const ROW_BLOCKS: u32 = 1024;

/// Code, and how to launch it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Kernel {
    /// The instructions, to be placed at any multiple of 8.
    pub code: Vec<u8>,
    /// The words to put at the start of constant bank 0.
    pub parameters: Vec<u32>,
    /// Blocks in the grid.
    pub grid: [u32; 3],
    /// Threads in a block.
    pub block: [u32; 3],
}

impl Kernel {
    /// The launch of this kernel, once its code and its parameters are at these addresses.
    pub fn config(&self, code: u64, parameters: u64) -> Config {
        let mut config =
            Config { code_base: code, grid: self.grid, block: self.block, ..Config::default() };
        let bytes = size_of_val(self.parameters.as_slice()) as u32;
        config.constants[0] = Some(ConstantBuffer { address: parameters, bytes });
        config
    }
}

/// Parameter 0 is a count. Parameter 1 is a value, and three addresses follow.
const COUNT: Operand = constant(0, 0);
const VALUE: Operand = constant(0, 4);

const COLUMN: Register = r(0);
const ROW: Register = r(1);
const INDEX: Register = r(2);
const SCRATCH: Register = r(3);
const X: Register = r(4);
const Y: Register = r(5);
/// These three start register pairs.
const POINTERS: [Register; 3] = [r(6), r(8), r(10)];
const SUM: Register = r(12);

/// `c` = `a` + `b`, for matrices of side `n`.
pub fn matrix_add(a: u64, b: u64, c: u64, n: u32) -> Kernel {
    let mut asm = element_of_matrix();
    for (slot, value) in [(0, X), (1, Y)] {
        point(&mut asm, slot, INDEX);
        asm.access(LD, value, POINTERS[slot], 0);
    }
    asm.op(IADD, SUM, X, Y);
    store_and_exit(&mut asm, 2, SUM);
    matrix_kernel(asm, [a, b, c], n)
}

/// `c` = `a` × `b`, for matrices of side `n`.
pub fn matrix_multiply(a: u64, b: u64, c: u64, n: u32) -> Kernel {
    let (left, row_bytes) = (ROW, COLUMN);
    let mut asm = element_of_matrix();
    asm.op(IMUL, ROW, ROW, COUNT);
    point(&mut asm, 0, ROW);
    point(&mut asm, 1, COLUMN);
    asm.mov(SUM, 0);
    asm.mov(left, COUNT);
    asm.op(SHL, row_bytes, left, 2);
    let again = asm.here();
    asm.access(LD, X, POINTERS[0], 0);
    asm.access(LD, Y, POINTERS[1], 0);
    asm.op3(IMAD, SUM, X, Y, SUM);
    advance(&mut asm, POINTERS[0], 4);
    advance(&mut asm, POINTERS[1], row_bytes);
    asm.op(IADD, left, left, u32::MAX);
    asm.compare(p(0), left, Condition::NOT_EQUAL, 0);
    asm.when(p(0)).flow_to(BRA, again);
    store_and_exit(&mut asm, 2, SUM);
    matrix_kernel(asm, [a, b, c], n)
}

/// Copies `words` words from `from` to `to`.
pub fn copy(from: u64, to: u64, words: u32) -> Kernel {
    let mut asm = element_of_array();
    point(&mut asm, 0, INDEX);
    asm.access(LD, X, POINTERS[0], 0);
    store_and_exit(&mut asm, 1, X);
    array_kernel(asm, &[from, to], words, 0)
}

/// Stores `value` in each of `words` words at `to`.
pub fn fill(to: u64, value: u32, words: u32) -> Kernel {
    let mut asm = element_of_array();
    asm.mov(X, VALUE);
    store_and_exit(&mut asm, 0, X);
    array_kernel(asm, &[to], words, value)
}

/// Thread-instructions in one turn of [`counted_loop`].
pub const LOOP_TURN_INSTRUCTIONS: u64 = 3 * 32;

/// One warp counts to `turns` (at least 1), and stores the count in the word at `result`.
pub fn counted_loop(turns: u32, result: u64) -> Kernel {
    let mut asm = Assembler::new();
    asm.mov(SUM, 0);
    let again = asm.here();
    asm.op(IADD, SUM, SUM, 1);
    asm.compare(p(0), SUM, Condition::LESS, COUNT);
    asm.when(p(0)).flow_to(BRA, again);
    asm.mov(INDEX, 0);
    store_and_exit(&mut asm, 0, SUM);
    one_warp(asm, parameters(turns, 0, &[result]))
}

/// One warp loops for ever. It touches no data.
pub fn endless_loop() -> Kernel {
    let mut asm = Assembler::new();
    let again = asm.here();
    asm.flow_to(BRA, again);
    one_warp(asm, parameters(0, 0, &[]))
}

/// Starts a kernel by finding its `COLUMN` and `ROW` in the grid.
fn place_in_grid() -> Assembler {
    let mut asm = Assembler::new();
    asm.special(COLUMN, special::THREAD);
    asm.special(SCRATCH, special::BLOCK);
    asm.op3(IMAD, COLUMN, SCRATCH, BLOCK_THREADS, COLUMN);
    asm.special(ROW, special::BLOCK + 1);
    asm
}

fn element_of_matrix() -> Assembler {
    let mut asm = place_in_grid();
    exit_past_count(&mut asm, COLUMN);
    asm.op3(IMAD, INDEX, ROW, COUNT, COLUMN);
    asm
}

fn element_of_array() -> Assembler {
    let mut asm = place_in_grid();
    asm.op3(IMAD, INDEX, ROW, ROW_BLOCKS * BLOCK_THREADS, COLUMN);
    exit_past_count(&mut asm, INDEX);
    asm
}

fn exit_past_count(asm: &mut Assembler, index: Register) {
    asm.compare(p(0), index, Condition::AT_LEAST, COUNT);
    asm.when(p(0)).flow(EXIT);
}

/// Aims pointer `slot` at word `index` past the address in the same slot of the parameters.
fn point(asm: &mut Assembler, slot: usize, index: Register) {
    let (pointer, offset) = (POINTERS[slot], 8 + 8 * slot as u16);
    asm.op(SHL, SCRATCH, index, 2);
    asm.op(IADD_CC, pointer, SCRATCH, constant(0, offset));
    asm.op(SHR, SCRATCH, index, 30);
    asm.op(IADD_X, pointer.word(1), SCRATCH, constant(0, offset + 4));
}

fn advance(asm: &mut Assembler, pointer: Register, bytes: impl Into<Operand>) {
    asm.op(IADD_CC, pointer, pointer, bytes);
    asm.op(IADD_X, pointer.word(1), pointer.word(1), Register::ZERO);
}

fn store_and_exit(asm: &mut Assembler, slot: usize, value: Register) {
    point(asm, slot, INDEX);
    asm.access(ST, value, POINTERS[slot], 0);
    asm.flow(EXIT);
}

fn parameters(count: u32, value: u32, addresses: &[u64]) -> Vec<u32> {
    let halves = addresses.iter().flat_map(|&address| [address as u32, (address >> 32) as u32]);
    [count, value].into_iter().chain(halves).collect()
}

fn matrix_kernel(asm: Assembler, addresses: [u64; 3], n: u32) -> Kernel {
    Kernel {
        code: asm.finish(),
        parameters: parameters(n, 0, &addresses),
        grid: [n.div_ceil(BLOCK_THREADS), n, 1],
        block: [BLOCK_THREADS, 1, 1],
    }
}

fn array_kernel(asm: Assembler, addresses: &[u64], words: u32, value: u32) -> Kernel {
    let blocks = words.div_ceil(BLOCK_THREADS);
    Kernel {
        code: asm.finish(),
        parameters: parameters(words, value, addresses),
        grid: [blocks.min(ROW_BLOCKS), blocks.div_ceil(ROW_BLOCKS), 1],
        block: [BLOCK_THREADS, 1, 1],
    }
}

fn one_warp(asm: Assembler, parameters: Vec<u32>) -> Kernel {
    Kernel { code: asm.finish(), parameters, grid: [1; 3], block: [32, 1, 1] }
}
