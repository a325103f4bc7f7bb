//! Single instructions at the edges of their ranges.

use gxen_shader::Cause;
use gxen_shader::asm::opcode::*;
use gxen_shader::asm::{Assembler, Condition, p, r};

use crate::{RESULT, THREAD, check, run};

const SIGNED: u64 = 1 << 5;
const MIN: u32 = 1 << 31;
const MAX: u32 = u32::MAX;

pub const fn code(top_byte: u64, family: u64) -> u64 {
    top_byte << 56 | family
}

/// Runs `opcode` with A, B and C in register pairs, and returns the pair it leaves.
pub fn wide(opcode: u64, inputs: &[u64]) -> u64 {
    let halves = run(2, |asm| {
        for (index, &input) in (1..).zip(inputs) {
            asm.mov(r(2 * index), input as u32);
            asm.mov(r(2 * index + 1), (input >> 32) as u32);
        }
        match inputs.len() {
            1 => asm.op(opcode, RESULT, r(0), r(2)),
            2 => asm.op(opcode, RESULT, r(2), r(4)),
            _ => asm.op3(opcode, RESULT, r(2), r(4), r(6)),
        }
        asm.compare(p(0), THREAD, Condition::EQUAL, 1);
        asm.when(p(0)).mov(RESULT, r(1));
    });
    halves.unwrap().iter().rfold(0, |value, &half| value << 32 | u64::from(half))
}

pub fn word(opcode: u64, inputs: &[u32]) -> u32 {
    wide(opcode, &inputs.iter().map(|&input| input.into()).collect::<Vec<_>>()) as u32
}

fn float(opcode: u64, inputs: &[f32]) -> f32 {
    f32::from_bits(word(opcode, &inputs.iter().map(|input| input.to_bits()).collect::<Vec<_>>()))
}

#[test]
fn integers() {
    let (extract, insert, find) = (code(0x70, 3), code(0x28, 3), code(0x78, 3));
    for (opcode, inputs, expected) in [
        (ISUB, &[3, 5][..], MAX - 1),
        (IMUL | 1 << 6, &[MAX, MAX], MAX - 1),
        (IMUL | 1 << 6 | 1 << 7 | SIGNED, &[MAX, 2], MAX),
        (IMAD | 1 << 9, &[3, 4, 20], 8),
        (code(0x40, 3) | 4 << 5 | 1 << 55, &[2, 1], 31),
        (code(0x08, 3) | 7 << 49 | SIGNED, &[MAX, 1], MAX),
        (code(0x08, 3) | 15 << 49, &[MAX, 1], MAX),
        (code(0x38, 3) | SIGNED, &[MAX, 2, 10], 13),
        (SHL, &[1, 32], 0),
        (SHL | 1 << 9, &[1, 33], 2),
        (SHR | SIGNED, &[MIN, 99], MAX),
        (AND | 1 << 8, &[0xff, 0x0f], 0xf0),
        (extract, &[0xabcd, 0x0804], 0xbc),
        (extract | SIGNED, &[0xabcd, 0x0804], 0xffff_ffbc),
        (extract | SIGNED, &[MIN, 0x0840], MAX),
        (extract | SIGNED, &[MAX, 0x0004], 0),
        (extract | 1 << 8, &[1, 0x2000], MIN),
        (insert, &[0x1ab, 0x0804, MAX], 0xffff_fabf),
        (find, &[0], MAX),
        (find | SIGNED, &[!0x10], 4),
        (find | 1 << 6, &[1], 31),
        (code(0x54, 4), &[0xff, 0x3c0], 2),
        (code(0x24, 4), &[0x8433_2211, 0xb740, 0x8877_6655], 0xff88_5511),
        (code(0x30, 3) | SIGNED | 1 << 55, &[5, 6, MAX], 5),
    ] {
        assert_eq!(word(opcode, inputs), expected, "{opcode:#x} of {inputs:x?}");
    }
}

#[test]
fn flags_carry_sums_and_comparisons_across_words() {
    check(
        4,
        |thread| 7 + u32::from(thread >= 2),
        |asm| {
            asm.mov(RESULT, 7);
            asm.op(IADD_CC, r(1), THREAD, MAX - 1);
            asm.op(IADD_X, RESULT, RESULT, 0);
        },
    );
    let set_at_most_extended = code(0x10, 3) | 3 << 55 | 7 << 49 | 1 << 6;
    check(
        4,
        |thread| if thread <= 2 { MAX } else { 0 },
        |asm| {
            asm.op(IADD_CC | ISUB, r(1), THREAD, 2);
            asm.op(set_at_most_extended, RESULT, THREAD, THREAD);
        },
    );
}

#[test]
fn floats() {
    let (multiply, minimum) = (code(0x58, 0), code(0x08, 0) | 7 << 49);
    let (tiny, almost_one) = (f32::MIN_POSITIVE / 2.0, 1.0 - f32::EPSILON);
    let set_less = code(0x10, 0) | 1 << 5 | 7 << 49 | 1 << 55;
    for (opcode, inputs, expected) in [
        (FADD | 1 << 7 | 1 << 8, &[-3.0, 1.0][..], 2.0),
        (FADD | 1 << 49, &[f32::NAN, 1.0], 0.0),
        (FADD, &[tiny, 0.0], tiny),
        (FADD | 1 << 5, &[tiny, 0.0], 0.0),
        (FFMA | 1 << 8, &[1.0 + f32::EPSILON, almost_one, 1.0], -f32::EPSILON * f32::EPSILON),
        (multiply | 5 << 49 | 1 << 57, &[3.0, 2.0], -24.0),
        (multiply | 1 << 7, &[0.0, f32::INFINITY], 0.0),
        (minimum, &[f32::NAN, 2.0], 2.0),
        (minimum, &[0.0, -0.0], -0.0),
        (set_less, &[f32::NAN, 2.0], 0.0),
        (set_less | 8 << 55, &[f32::NAN, 2.0], 1.0),
    ] {
        assert_eq!(float(opcode, inputs).to_bits(), f32::to_bits(expected), "{opcode:#x}");
    }
    assert_eq!(float(multiply, &[0.0, f32::INFINITY]).to_bits(), 0x7fff_ffff);
}

#[test]
fn doubles() {
    let inputs = [0.1, 10.0, 1.0].map(f64::to_bits);
    let fused = wide(code(0x20, 1) | 1 << 8, &inputs);
    assert_eq!(f64::from_bits(fused), 0.1f64.mul_add(10.0, -1.0));
    assert_eq!(f64::from_bits(wide(code(0x48, 1) | 1 << 9, &inputs[..2])), 9.9);
}

#[test]
fn conversions() {
    const DOWN: u64 = 1 << 49;
    const UP: u64 = 2 << 49;
    const TO_ZERO: u64 = 3 << 49;
    const TO_SIGNED: u64 = 1 << 7;
    const FROM_SIGNED: u64 = 1 << 9;
    let [f2f, f2i, i2f, i2i] = [0x10, 0x14, 0x18, 0x1c].map(|top| {
        move |from: u64, to: u64| code(top, 4) | u64::from(from.ilog2() << 23 | to.ilog2() << 20)
    });
    let single = |x: f32| u64::from(x.to_bits());
    for (opcode, input, expected) in [
        (f2i(4, 4) | TO_SIGNED, single(2.5), 2),
        (f2i(4, 4) | TO_SIGNED | DOWN, single(-0.5), MAX.into()),
        (f2i(4, 4) | TO_SIGNED, single(1e20), u64::from(MIN - 1)),
        (f2i(4, 4), single(-7.0), 0),
        (f2i(4, 4), single(f32::NAN), 0),
        (f2i(8, 8) | TO_ZERO, 1e19f64.to_bits(), 10_000_000_000_000_000_000),
        (i2f(4, 4), 0x100_0001, single(16_777_216.0)),
        (i2f(4, 4), 0x100_0003, single(16_777_220.0)),
        (i2f(4, 4) | UP, 0x100_0001, single(16_777_218.0)),
        (i2f(8, 8), u64::MAX, (u64::MAX as f64).to_bits()),
        (i2f(1, 4) | FROM_SIGNED | 2 << 55, 0x12fe_3456, single(-2.0)),
        (i2i(4, 1) | FROM_SIGNED | 1 << 5, 300, 255),
        (i2i(4, 4) | FROM_SIGNED | TO_SIGNED | 1 << 6, MIN.into(), MIN.into()),
        (f2f(4, 4) | 1 << 7 | UP, single(1.25), single(2.0)),
        (f2f(8, 4) | TO_ZERO, (-0.1f64).to_bits(), single((-0.1f32).next_up())),
        (f2f(8, 4) | TO_ZERO, 1e300f64.to_bits(), single(f32::MAX)),
        (f2f(4, 2), single(-1.5), 0xbe00),
        (f2f(4, 2), single(65520.0), 0x7c00),
        (f2f(4, 2) | TO_ZERO, single(1e9), 0x7bff),
        (f2f(4, 2), single(2f32.powi(-24)), 1),
        (f2f(2, 4) | 1 << 56, 0x3555_0000, single(1365.0 / 4096.0)),
    ] {
        assert_eq!(wide(opcode, &[input]), expected, "{opcode:#x} of {input:#x}");
    }
}

#[test]
fn short_instructions_come_in_pairs() {
    let unguarded = |code: u64, target: u64| code | 7 << 10 | target << 14;
    let minus_five = unguarded(0x118, 1) | 0xffb << 20;
    let negate = unguarded(0x18, 2) | 2 << 20 | 1 << 22 | 1 << 24 | 1 << 26;
    let times_thread = unguarded(0x2a, 0) | 2 << 20 | 60 << 26;
    let minus_one = unguarded(0xac, 0) | 3 << 8 | 63 << 26;
    check(
        3,
        |thread| (5 * thread).wrapping_sub(1),
        |asm| {
            asm.raw(negate << 32 | minus_five);
            asm.raw(minus_one << 32 | times_thread);
        },
    );
}

#[test]
fn sums_saturate_and_bytes_are_permuted_in_every_mode() {
    assert_eq!(word(IADD | 1 << 5, &[MIN - 2, 5]), MIN - 1);
    assert_eq!(word(ISUB | 1 << 5, &[MIN + 2, 5]), MIN);
    assert_eq!(word(IADD | 1 << 5, &[MAX, 5]), 4);
    assert_eq!(word(IMAD | 1 << 56 | 7 << 5, &[MIN, MIN, MIN - 1]), MIN - 1);
    assert_eq!(word(SHR | 1 << 8, &[1, 28]), 8);
    let modes = [0x0403_0201, 0x0607_0001, 0x0101_0101, 0x0302_0101, 0x0101_0100, 0x0302_0302];
    for (mode, expected) in (1..).zip(modes) {
        assert_eq!(word(code(0x24, 4) | mode << 5, &[0x0302_0100, 5, 0x0706_0504]), expected);
    }
}

#[test]
fn sums_and_products_round_in_each_direction() {
    let (fmul, dadd, dmul, dfma) = (code(0x58, 0), code(0x48, 1), code(0x50, 1), code(0x20, 1));
    // To nearest, down, up and toward zero: whether a positive and a negative result grow.
    for (mode, outward) in (0..).zip([[false; 2], [false, true], [true, false], [false; 2]]) {
        for (sign, outward) in [1.0, -1.0].into_iter().zip(outward) {
            let (e, step) = (f32::EPSILON, u32::from(outward));
            let single = |opcode, inputs: &[f32], inward: f32| {
                assert_eq!(float(opcode | mode << 55, inputs).to_bits(), inward.to_bits() + step);
            };
            single(FADD, &[sign, sign * 1e-30], sign);
            single(fmul, &[sign * (1.0 + e), 1.0 + e], sign * (1.0 + 2.0 * e));
            single(FFMA, &[sign * 1e-30, 1e-30, sign], sign);
            let (e, sign) = (f64::EPSILON, f64::from(sign));
            let double = |opcode, inputs: &[f64], inward: f64| {
                let inputs: Vec<_> = inputs.iter().map(|input| input.to_bits()).collect();
                assert_eq!(wide(opcode | mode << 55, &inputs), inward.to_bits() + u64::from(step));
            };
            double(dadd, &[sign, sign * 1e-300], sign);
            double(dmul, &[sign * (1.0 + e), 1.0 + e], sign * (1.0 + 2.0 * e));
            double(dfma, &[sign * 1e-300, 1e-300, sign], sign);
        }
        let zero = if mode == 1 { MIN } else { 0 };
        assert_eq!(float(FADD | mode << 55, &[1.0, -1.0]).to_bits(), zero);
        assert_eq!(wide(dmul | mode << 55, &[0, 1f64.to_bits()]), 0);
    }
    assert_eq!(float(fmul | 3 << 55, &[f32::MAX, 2.0]), f32::MAX);
}

#[test]
fn lanes_of_a_quad_are_masked_and_combined() {
    let first_and_last = code(0x28, 4) | 9 << 5;
    let expected = |thread| if matches!(thread % 4, 0 | 3) { 7 } else { 0 };
    check(8, expected, |asm| asm.op(first_and_last, RESULT, r(0), 7));
    for (source, ops, slope) in [(4, 0x99, 1f32), (5, 0xa5, 2.0)] {
        let difference = |asm: &mut Assembler| {
            asm.op(code(0x18, 4) | 2 << 23, r(1), r(2), THREAD);
            asm.op(code(0x48, 0) | 1 << 9 | source << 6 | ops << 32, RESULT, r(1), r(1));
        };
        check(8, |_| slope.to_bits(), difference);
    }
}

#[test]
fn what_cannot_be_executed_is_told_from_what_is_no_instruction() {
    let outcome = |opcode| run(1, |asm| asm.flow(opcode)).unwrap_err();
    for (opcode, what) in [
        (code(0x80, 6), "texture"),
        (code(0xd4, 5), "image"),
        (code(0xdc, 5), "image"),
        (code(0xc0, 0), "drawing"),
        (code(0x98, 0x1e7), "drawing"),
        (code(0x2c, 4) | 0x10 << 26, "drawing"),
        (code(0x2c, 4) | 4 << 26, "performance counter"),
        (SHL | 1 << 6, "unknown"),
        (code(0x98, 4), "unknown"),
        (code(0x38, 4), "unknown"),
    ] {
        assert!(matches!(outcome(opcode), Cause::Unsupported(said) if said.contains(what)));
    }
    assert_eq!(outcome(code(0xf8, 1)), Cause::UnknownOpcode(0xf800_0000_0000_1c01));
}
