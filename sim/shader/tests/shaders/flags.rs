//! The condition code: what sets it, what tests it, and how it is saved.

use gxen_shader::asm::opcode::*;
use gxen_shader::asm::{Assembler, Condition, Register, p, r};

use crate::arithmetic::code;
use crate::{RESULT, THREAD, check, run};

const SETS_FLAGS: u64 = 1 << 48;
const SAVE: u64 = code(0x30, 4);
const RESTORE: u64 = code(0x34, 4);
const ZERO: u32 = 1;
const SIGN: u32 = 2;
const CARRY: u32 = 4;
const OVERFLOW: u32 = 8;

/// Runs `opcode` on A and B, and then `then`.
fn after(opcode: u64, [a, b]: [u32; 2], then: impl FnOnce(&mut Assembler)) -> u32 {
    let results = run(1, |asm| {
        asm.mov(r(2), a);
        asm.mov(r(4), b);
        asm.op(opcode | SETS_FLAGS, r(6), r(2), r(4));
        then(asm);
    });
    results.unwrap()[0]
}

/// Whether a test passes, by CSET and by a branch alike.
fn passes(opcode: u64, inputs: [u32; 2], test: u8) -> bool {
    let set = after(opcode, inputs, |asm| asm.op(4 | 7 << 49, RESULT, r(test), r(0)));
    let branch = after(opcode, inputs, |asm| {
        let end = asm.label();
        asm.mov(RESULT, u32::MAX);
        asm.flow_to(BRA & !(31 << 5) | u64::from(test) << 5, end);
        asm.mov(RESULT, 0);
        asm.place(end);
    });
    assert_eq!(set, branch);
    set != 0
}

#[test]
fn each_kind_of_instruction_sets_them() {
    let (min, float) = (1 << 31, f32::to_bits);
    for (opcode, inputs, flags) in [
        (IADD, [u32::MAX, 1], ZERO | CARRY),
        (IADD, [min - 1, 1], SIGN | OVERFLOW),
        (IMUL, [u32::MAX, 1], SIGN),
        (AND, [1, 2], ZERO),
        (SHL, [min, 1], ZERO | CARRY | OVERFLOW),
        (SHR, [6, 2], CARRY),
        (SHR, [min, 32], ZERO),
        (FADD, [float(1.0), float(-2.0)], SIGN),
        (FADD, [float(-0.0), float(-0.0)], ZERO),
        (FADD, [float(f32::NAN), 0], ZERO | SIGN),
        (code(0x1c, 4) | 2 << 23 | 1 << 8, [0, 5], SIGN),
    ] {
        let saved = after(opcode, inputs, |asm| asm.op(SAVE, RESULT, Register::ZERO, 0xf000));
        assert_eq!(saved >> 12, flags, "{opcode:#x} of {inputs:x?}");
    }
}

#[test]
fn their_tests_compare_integers_and_floats() {
    let integers = [0, 1, 7, i32::MAX as u32, i32::MIN as u32, u32::MAX];
    for [a, b] in integers.iter().flat_map(|&a| integers.map(|b| [a, b])) {
        let order = a.cast_signed().cmp(&b.cast_signed()) as i8 + 1;
        let (difference, overflow) = a.cast_signed().overflowing_sub(b.cast_signed());
        let mut wanted: Vec<_> = (0..16).map(|test| test >> order & 1 != 0).collect();
        wanted.extend([!overflow, a < b, difference >= 0, a <= b]);
        wanted.extend([a > b, difference < 0, a >= b, overflow]);
        assert_eq!(Vec::from_iter((0..24).map(|test| passes(ISUB, [a, b], test))), wanted);
    }
    for (outcome, x) in [-1.0, 0.0, 1.0, f32::NAN].into_iter().enumerate() {
        for test in 0..16 {
            assert_eq!(passes(FADD, [x.to_bits(), 0], test), test >> outcome & 1 != 0);
        }
    }
}

#[test]
fn they_are_saved_and_restored_with_the_predicates() {
    let high = 1 << 5;
    let expected = |thread: u32| 0x0f00_ffff | (0x5040 | u32::from(thread == 1) << 2) << 16;
    check(2, expected, |asm| {
        asm.compare(p(2), THREAD, Condition::EQUAL, 1);
        asm.mov(r(2), 0x50c1_0000);
        asm.op(RESTORE | high, r(0), r(2), 0xf0f0);
        asm.mov(r(2), 0xff0f_ffff);
        asm.op(SAVE | high, RESULT, r(2), 0xf0ff);
    });
}
