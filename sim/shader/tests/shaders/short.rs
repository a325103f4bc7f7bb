//! The 32-bit forms.

use gxen_shader::asm::opcode::*;
use gxen_shader::asm::{Assembler, Condition, p, r};

use crate::{DATA, RESULT, THREAD, check, run_with};

const ALWAYS: u32 = 7 << 10;
const NOP: u32 = 8 | ALWAYS;
const A: u32 = 2 << 20;
const B: u32 = 4 << 26;

fn shorts(asm: &mut Assembler, words: &[u32]) {
    for pair in words.chunks(2) {
        asm.raw(u64::from(*pair.get(1).unwrap_or(&NOP)) << 32 | u64::from(pair[0]));
    }
}

/// The result of these instructions, plus 1000 if they set predicate 1. Bank 16 is as bank 0.
fn outcome(words: &[u32], inputs: [u32; 3]) -> u32 {
    let body = |asm: &mut Assembler| {
        (1..).zip(inputs).for_each(|(index, input)| asm.mov(r(2 * index), input));
        shorts(asm, words);
        asm.when(p(1)).op(IADD, RESULT, RESULT, 1000);
    };
    run_with(1, |config| config.constants[16] = config.constants[0], body).unwrap()[0]
}

#[test]
fn arithmetic() {
    let (integers, floats) = ([-20_i32 as u32, 3, 7], [-2.5f32, 4.0, 1.0].map(f32::to_bits));
    let (integer, float) = (i32::cast_unsigned, f32::to_bits);
    for (word, inputs, expected) in [
        (0x28 | ALWAYS | A, integers, integer(-20)),
        (0x328 | ALWAYS | A, integers, 102),
        (0x6c | ALWAYS | A | B, integers, 23),
        (0x12c | ALWAYS | A | B, integers, 84),
        (0x3ac | ALWAYS | A | 63 << 26, integers, integer(-21)),
        (0x208 | ALWAYS | A | B, integers, integer(-320)),
        (0x8000_0208 | ALWAYS | A | B, integers, integer(-2)),
        (0x4d | 6 << 8 | A | B, integers, integer(-20 * 104 + 7)),
        (0x48 | ALWAYS | 1 << 14 | 1 << 17 | A | B, integers, 1000),
        (0xc8 | ALWAYS | 4 << 14 | 1 << 17 | A | B, integers, 0),
        (0x88 | ALWAYS | 1 << 24 | 2 << 26, integers, float(-20.0)),
        (0x708 | A | B, integers, 0xffff_ffef),
        (0x108 | A | B, integers, 0xffff_ffe9),
        (0x4000_0008 | ALWAYS | 0x32 << 20, integers, 1024),
        (0xc9 | ALWAYS | A | B, floats, float(6.5)),
        (0xa8 | ALWAYS | A | B, floats, float(-10.0)),
        (0x1e | 6 << 8 | A | B, floats, float(11.0)),
        (0xd9 | ALWAYS | 1 << 17 | A | B, floats, 1000),
        (0x288 | ALWAYS | 1 << 20 | 1 << 24 | 2 << 26, floats, integer(-3)),
        (0x298 | ALWAYS | 2 << 20 | 1 << 25 | 2 << 26, floats, float(3.0)),
        (0x9400_0008 | ALWAYS | 4 << 20, floats, float(0.5)),
        (0xd000_0008 | ALWAYS | A, floats, float(0.4)),
        (0x1a00_0008 | ALWAYS | 7 << 14 | 1 << 17, floats, 1000),
        (0x1000_0008 | ALWAYS | 1 << 17 | 17 << 20, floats, 1000),
    ] {
        assert_eq!(outcome(&[word], inputs), expected, "{word:#x}");
    }
}

#[test]
fn accesses() {
    // Offsets count elements: two low bits at 8, and the rest at 26.
    let (plus_five, minus_one) = (1 << 8 | 1 << 26, 3 << 8 | 63 << 26);
    let access = |opcode, data: u32, offset| opcode | ALWAYS | data << 14 | A | offset;
    assert_eq!(outcome(&[access(0x4b, 0, plus_five)], [DATA as u32, 0, 0]), 105);
    assert_eq!(outcome(&[access(0x8b, 0, minus_one)], [DATA as u32 + 16, 0, 0]), 102);
    assert_eq!(outcome(&[access(0x1c, 0, plus_five)], [8, 0, 0]), 107);
    for (load, address) in [(0x0a, 8), (0x4a, 8), (0x0b, DATA as u32)] {
        let words = [access(load | 0x10, 4, plus_five), access(load, 0, plus_five)];
        assert_eq!(outcome(&words, [address, 77, 0]), 77);
    }
}

#[test]
fn control() {
    let add = |value: u32| 0xac | ALWAYS | value << 26;
    let unconditional = 0x1ff | ALWAYS;
    let code = |asm: &mut Assembler| {
        asm.compare(p(0), THREAD, Condition::LESS, 2);
        // SSY, and a branch around the call of a function that follows the join.
        shorts(asm, &[0x4000_001f | 7 << 14, 0x1ff | 2 << 14, 0x5000_001f | 3 << 6, add(1)]);
        asm.flow(JOIN);
        shorts(asm, &[add(10), 0x9000_0000 | unconditional]);
        shorts(asm, &[0x5400_0008 | ALWAYS]);
    };
    check(64, |thread| if thread < 2 { 0 } else { 11 }, code);
}
