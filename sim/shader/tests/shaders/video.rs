//! The video instructions, with results worked out from NVIDIA's PTX manual.

use gxen_shader::asm::opcode::IADD;
use gxen_shader::asm::{Assembler, p, r};

use crate::arithmetic::{code, word};
use crate::{RESULT, THREAD, check};

const B_REGISTER: u64 = 1 << 47;
const SATURATE: u64 = 1 << 9;
const SUBTRACT: u64 = 1 << 7;
const SIGNED_INPUTS: u64 = 3 << 5;
const A: u32 = 0x80ff_7f01;
const B: u32 = 0x01ff_0203;
const C: u32 = 0x1122_3344;

/// Selectors: 0 to 3 are bytes, 4 and 5 halves, 6 the word.
const fn scalar(top_byte: u64, a: u64, b: u64, finish: u64) -> u64 {
    code(top_byte, 4) | B_REGISTER | a << 44 | b << 32 | finish << 55
}

#[test]
fn scalars_select_saturate_and_merge() {
    let (signed_result, plain) = (1 << 42, 7);
    for (opcode, expected) in [
        (scalar(0xc0, 3, 0, plain), 0x83),
        (scalar(0xc0, 3, 0, plain) | SIGNED_INPUTS, -125_i32 as u32),
        (scalar(0xc0, 2, 2, 2), 0x1122_33fe),
        (scalar(0xc0, 2, 2, 3) | SATURATE, 0x11ff_3344),
        (scalar(0xc0, 4, 4, 0) | SATURATE | signed_result, 0x7fff_3344),
        (scalar(0xc0, 6, 6, plain) | SUBTRACT | SIGNED_INPUTS | SATURATE | signed_result, 1 << 31),
        (scalar(0xc0, 0, 0, plain) | SUBTRACT | SATURATE, 0),
        (scalar(0xc0, 0, 0, 4) | 3 << 7, C + 5),
        (scalar(0xc8, 5, 5, 1) | SIGNED_INPUTS, 0x1122_80ff),
        (scalar(0xc8, 6, 6, 5) | 1 << 7, C),
        (scalar(0xd0, 0, 1, 6), C),
        (scalar(0xd0, 1, 1, 4), C + 0x7d),
        (scalar(0xd8, 3, 3, 4) | 1 << 7 | SIGNED_INPUTS, C + 1),
        (scalar(0xd8, 3, 3, 4) | 1 << 7, C),
        (scalar(0xe0, 5, 0, plain) | 1 << 6, 0xffff_f01f),
        (scalar(0xe8, 0, 2, plain), 0),
        (scalar(0xe8, 0, 2, plain) | 1 << 7, 1 << 31),
        (scalar(0xe8, 6, 0, plain) | SATURATE, u32::MAX),
        (scalar(0xf0, 1, 0, 0), C + 0x7f * 3),
        (scalar(0xf0, 1, 0, 1) | 3 << 7, (C + 0x7f * 3 + 1) >> 7),
        (scalar(0xf0, 1, 0, 2) | SUBTRACT, ((0x7f * 3 - C as i32) >> 15) as u32),
        (scalar(0xf0, 6, 6, 0) | SIGNED_INPUTS | SATURATE, 1 << 31),
    ] {
        assert_eq!(word(opcode, &[A, B, C]), expected, "{opcode:#x}");
    }
}

#[test]
fn a_scalar_takes_an_immediate_and_can_set_a_predicate() {
    let less = code(0xf8, 4) | 7 << 49 | 6 << 44 | 1 << 7 | SIGNED_INPUTS | 7 << 14;
    let below_minus_two = |asm: &mut Assembler| {
        asm.op(IADD, r(2), THREAD, -4_i32 as u32);
        asm.flow(less | 1 << 17 | 2 << 20 | 0xfffe << 26);
        asm.when(p(1)).mov(RESULT, 1);
    };
    check(6, |thread| (thread < 2).into(), below_minus_two);
}

#[test]
fn packed_forms_work_on_each_byte_or_half() {
    let bytes = |top_byte| code(top_byte, 4) | B_REGISTER | 4 << 40 | 4 << 36 | 3 << 55 | 3 << 34;
    let halves = |top_byte| code(top_byte, 4) | B_REGISTER | 4 << 40 | 0xe << 36 | 3 << 55;
    let (signed, accumulate) = (SIGNED_INPUTS | 1 << 57, 4 << 44);
    for (opcode, expected) in [
        (bytes(0x80), 0x81fe_8104),
        (bytes(0x80) | SATURATE, 0x81ff_8104),
        (bytes(0x80) | SATURATE | signed, 0x81fe_7f04),
        (bytes(0x80) | SUBTRACT | SATURATE, 0x7f00_7d00),
        (bytes(0x80) | 3 << 7, 0x41ff_4102),
        (bytes(0x80) | 3 << 7 | signed, 0xc0ff_4102),
        (bytes(0x80) & !(1 << 56 | 1 << 34), 0x8122_3304),
        (bytes(0x80) | 1 << 40, 0x047f_0182),
        (bytes(0x84) | signed, 0x80ff_0201),
        (bytes(0x84) | 1 << 7, 0x80ff_7f03),
        (bytes(0x88) | accumulate, C + 0x7f + 0x7d + 2),
        (bytes(0x8c) | 4 << 7, 0x0100_0100),
        (halves(0xa0), 0x82fe_8104),
        (halves(0xa0) | SATURATE | signed, 0x82fe_7fff),
        (halves(0xa0) & !(0xf << 40 | 1 << 55) | 1 << 40, 0x8100_3344),
        (halves(0xa8) | accumulate | signed, C + 0x8100 + 0x7cfe),
    ] {
        assert_eq!(word(opcode, &[A, B, C]), expected, "{opcode:#x}");
    }
}
