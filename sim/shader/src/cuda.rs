//! A launch in the manner of CUDA runtimes, for testing what Mesa never asks of a GPU.
//!
//! It binds constant bank 17, keeps a stack in the high part of local memory, and makes paired
//! loads. Each thread's result depends on all three.

use crate::asm::opcode::{
    BAR, EXIT, IADD, IADD_CC, IADD_X, ISUB, LD, LD_LDU, LDS_LDU, SHL, ST, STL, STS,
};
use crate::asm::{Assembler, Register, constant, r, special};

/// Threads in its one block, and so words in its result.
pub const THREADS: u32 = 64;
/// Words of input: one for each thread, and two for all.
pub const INPUTS: usize = THREADS as usize + 2;

/// The places in its page, in bytes.
pub mod at {
    /// Where [`code`](super::code) must be.
    pub const CODE: u64 = 0;
    /// Where the inputs must be.
    pub const INPUT: u64 = 0x200;
    /// Where the results will be.
    pub const RESULT: u64 = 0x400;
    /// Where a word and a timestamp will tell that it has ended.
    pub const FENCE: u64 = 0x500;
    pub(super) const BANKS: [(u32, u64); 3] = [(0, 0x600), (1, 0x800), (17, 0xa00)];
    /// The first byte that it does not use.
    pub const END: u64 = 0xc00;
}

const SHARED_WINDOW: u32 = 0xfe00_0000;
const LOCAL_WINDOW: u32 = 0xff00_0000;
const STACK_TOP: u32 = 0xff_fc40;
const LOCAL_HIGH_BYTES: u32 = 0x7c0;
const BANK_BYTES: u32 = 0x200;

/// The instructions.
pub fn code() -> Vec<u32> {
    let (stack, offset, input, own, through_window) = (r(1), r(2), r(4), r(6), r(14));
    let (sum, last) = (r(0), THREADS as i16);
    let mut asm = Assembler::new();
    asm.mov(stack, constant(1, 0x100));
    asm.op(ISUB, stack, stack, 16);
    asm.special(offset, special::THREAD);
    asm.op(SHL, offset, offset, 2);
    asm.mov(input, constant(0, 0x20));
    asm.mov(input.word(1), constant(0, 0x24));
    asm.op(IADD_CC, own, input, offset);
    asm.op(IADD_X, own.word(1), input.word(1), Register::ZERO);
    asm.load_pair(LD_LDU, [(r(8), own, 0), (r(9), input, last)]);
    asm.access(STL, r(8), stack, 4);
    asm.access(STS, r(8), offset, 0);
    asm.flow(BAR);
    asm.mov(r(10), 4 * (THREADS - 1));
    asm.op(ISUB, r(10), r(10), offset);
    asm.load_pair(LDS_LDU, [(r(11), r(10), 0), (r(12), input, last + 1)]);
    asm.op(IADD, through_window, stack, constant(0, 4));
    asm.mov(through_window.word(1), 0);
    asm.access(LD, sum, through_window, 4);
    asm.op(SHL, sum, sum, 1);
    [r(9), r(11), r(12)].into_iter().for_each(|term| asm.op(IADD, sum, sum, term));
    asm.op(IADD, sum, sum, constant(17, 0));
    asm.access(ST, sum, own, (at::RESULT - at::INPUT) as u16);
    asm.flow(EXIT);
    asm.finish().as_chunks().0.iter().copied().map(u32::from_le_bytes).collect()
}

/// What it makes of these inputs.
pub fn results(inputs: &[u32; INPUTS], token: u32) -> Vec<u32> {
    let (own, common) = inputs.split_at(THREADS as usize);
    let sum = |(&own, &opposite)| [own, own, opposite, common[0], common[1], token];
    let terms = own.iter().zip(own.iter().rev()).map(sum);
    terms.map(|terms| terms.into_iter().fold(0, u32::wrapping_add)).collect()
}

/// The compute class's methods that bind the constant banks, each with its data.
///
/// `page` is a multiple of 256. `token` goes in bank 17.
pub fn bind(page: u64, token: u32) -> Vec<(u32, u32)> {
    let input = page + at::INPUT;
    let parameters = [(0, SHARED_WINDOW), (4, LOCAL_WINDOW), (0x20, input as u32)];
    let parameters = [&parameters[..], &[(0x24, (input >> 32) as u32)]].concat();
    let contents: [&[_]; 3] = [&parameters, &[(0x100, STACK_TOP)], &[(0, token)]];
    let mut methods = Vec::new();
    for ((bank, offset), words) in at::BANKS.into_iter().zip(contents) {
        methods.push((0x2380, BANK_BYTES));
        methods.extend(wide(0x2384, page + offset));
        methods.push((0x1694, bank << 8 | 1));
        methods.extend(words.iter().flat_map(|&(at, word)| [(0x238c, at), (0x2390, word)]));
    }
    methods
}

/// The methods that then launch it, and write `token` at the fence.
///
/// `local` is the address and size of the area for local memory, of which it needs 128 KiB.
pub fn launch(page: u64, local: (u64, u64), token: u32) -> Vec<(u32, u32)> {
    let warp_bytes = 32 * LOCAL_HIGH_BYTES + 0x200;
    let thread_memory =
        [(0x7a0, warp_bytes), (0x204, 0), (0x208, LOCAL_HIGH_BYTES), (0x20c, 0x200)];
    let windows = [(0x77c, LOCAL_WINDOW), (0x308, 1), (0x214, SHARED_WINDOW), (0x24c, 4 * THREADS)];
    let one_block = [(0x238, 1 << 16 | 1), (0x23c, 1), (0x3ac, 1 << 16 | THREADS), (0x3b0, 1)];
    let needs = [(0x3b4, 0), (0x250, THREADS), (0x2c0, 16), (0x254, 1), (0x780, 1), (0x36c, 0)];
    let start = [(0x1698, 0x1111), (0x29c, 0), (0xa08, 0), (0x368, 0x1000), (0xa04, 0), (0x360, 1)];
    let parts: [&[(u32, u32)]; 11] = [
        &wide(0x790, local.0),
        &wide(0x798, local.1),
        &wide(0x1608, page + at::CODE),
        &thread_memory,
        &windows,
        &one_block,
        &needs,
        &start,
        &[(0x21c, 4), (0x21c, 0x1111), (0x110, 0)],
        &wide(0x1b00, page + at::FENCE),
        &[(0x1b08, token), (0x1b0c, 0)],
    ];
    parts.concat()
}

fn wide(method: u32, value: u64) -> [(u32, u32); 2] {
    [(method, (value >> 32) as u32), (method + 4, value as u32)]
}
