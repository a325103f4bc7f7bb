//! Floating-point arithmetic and comparisons, in single and double precision.
//!
//! The special functions are the host's, and so more exact than a GPU's.

use super::convert::narrow;
use super::directed;
use super::integer::select;
use crate::isa::{Condition, DoubleOp, FloatModifiers, FloatOp, Function, Rounding};
use crate::lanes::{LANES, Lanes, Mask, contains, mask_where, per_lane};
use crate::registers::Registers;

/// The one NaN that single-precision instructions produce.
pub(crate) const NAN: u32 = 0x7fff_ffff;

pub(crate) fn single(
    op: FloatOp,
    modifiers: FloatModifiers,
    operands: [&Lanes; 3],
    registers: &Registers,
) -> Lanes {
    let [mut a, mut b, c] = [0, 1, 2].map(|at| singles(operands[at], modifiers, at));
    if modifiers.zero_wins {
        for lane in 0..LANES {
            if a[lane] == 0.0 || b[lane] == 0.0 {
                (a[lane], b[lane]) = (0.0, 0.0);
            }
        }
    }
    let (rounding, nearest) = (modifiers.rounding, modifiers.rounding == Rounding::Nearest);
    let results = match op {
        FloatOp::Add if nearest => per_lane(|lane| a[lane] + b[lane]),
        FloatOp::Add => per_lane(|lane| directed::single(a[lane], 1.0, b[lane], rounding)),
        FloatOp::Multiply { scale } => {
            // The product of two floats is exact as a double, so this rounds only once.
            let factor = 2f64.powi(scale.into());
            let exact = per_lane(|lane| f64::from(a[lane]) * f64::from(b[lane]) * factor);
            per_lane(
                |lane| if nearest { exact[lane] as f32 } else { narrow(exact[lane], rounding) },
            )
        }
        FloatOp::MultiplyAdd if nearest => per_lane(|lane| a[lane].mul_add(b[lane], c[lane])),
        FloatOp::MultiplyAdd => {
            per_lane(|lane| directed::single(a[lane], b[lane], c[lane], rounding))
        }
        FloatOp::Quad { source, ops } => per_lane(|lane| {
            let source = usize::from(source);
            let a = a[if source < 4 { lane & !3 | source } else { lane ^ (source - 3) }];
            match ops >> (6 - 2 * (lane % 4)) & 3 {
                0 => directed::single(a, 1.0, b[lane], rounding),
                1 => directed::single(a, -1.0, b[lane], rounding),
                2 => directed::single(a, 1.0, -b[lane], rounding),
                _ => b[lane],
            }
        }),
        FloatOp::MinMax { minimum } => {
            let minimum = registers.predicate(minimum);
            per_lane(|lane| min_max(a[lane].into(), b[lane].into(), contains(minimum, lane)) as f32)
        }
        FloatOp::SelectBySign(condition) => {
            return select(compare(condition, &c, &Lanes::default()), operands[0], operands[1]);
        }
        FloatOp::ReduceRange => b,
        FloatOp::Function(function) => match function {
            Function::Cosine => a.map(f32::cos),
            Function::Sine => a.map(f32::sin),
            Function::Exp2 => a.map(f32::exp2),
            Function::Log2 => a.map(f32::log2),
            Function::Reciprocal => a.map(f32::recip),
            Function::ReciprocalRoot => a.map(|x| f64::from(x).sqrt().recip() as f32),
            Function::ReciprocalHigh => return on_high_words(&a, f64::recip),
            Function::ReciprocalRootHigh => return on_high_words(&a, |x| x.sqrt().recip()),
        },
    };
    per_lane(|lane| match results[lane] {
        x if modifiers.saturate => flush_if(modifiers.flush, saturate(x.into()) as f32).to_bits(),
        x if x.is_nan() => NAN,
        x => flush_if(modifiers.flush, x).to_bits(),
    })
}

pub(crate) fn double(
    op: DoubleOp,
    modifiers: FloatModifiers,
    operands: &[Lanes<u64>; 3],
    registers: &Registers,
) -> Lanes<u64> {
    let [a, b, c] = [0, 1, 2].map(|at| doubles(&operands[at], modifiers, at));
    let (rounding, nearest) = (modifiers.rounding, modifiers.rounding == Rounding::Nearest);
    let fused = |a, b, c| directed::double(a, b, c, rounding);
    let results = match op {
        DoubleOp::Add if nearest => per_lane(|lane| a[lane] + b[lane]),
        DoubleOp::Add => per_lane(|lane| fused(a[lane], 1.0, b[lane])),
        DoubleOp::Multiply if nearest => per_lane(|lane| a[lane] * b[lane]),
        DoubleOp::Multiply => per_lane(|lane| fused(a[lane], b[lane], directed::neutral(rounding))),
        DoubleOp::MultiplyAdd if nearest => per_lane(|lane| a[lane].mul_add(b[lane], c[lane])),
        DoubleOp::MultiplyAdd => per_lane(|lane| fused(a[lane], b[lane], c[lane])),
        DoubleOp::MinMax { minimum } => {
            let minimum = registers.predicate(minimum);
            per_lane(|lane| min_max(a[lane], b[lane], contains(minimum, lane)))
        }
    };
    results.map(f64::to_bits)
}

/// The values of operand number `at`, after its modifiers.
pub(crate) fn singles(words: &Lanes, modifiers: FloatModifiers, at: usize) -> Lanes<f32> {
    let sign = modifiers.signs[at];
    let (clear, flip) = (u32::from(sign.absolute) << 31, u32::from(sign.negate) << 31);
    per_lane(|lane| flush_if(modifiers.flush, f32::from_bits(words[lane] & !clear ^ flip)))
}

/// The values of operand number `at`, after its modifiers.
pub(crate) fn doubles(words: &Lanes<u64>, modifiers: FloatModifiers, at: usize) -> Lanes<f64> {
    let sign = modifiers.signs[at];
    let (clear, flip) = (u64::from(sign.absolute) << 63, u64::from(sign.negate) << 63);
    per_lane(|lane| f64::from_bits(words[lane] & !clear ^ flip))
}

pub(crate) fn compare<T: PartialOrd>(condition: Condition, a: &Lanes<T>, b: &Lanes<T>) -> Mask {
    mask_where(|lane| condition.holds(a[lane].partial_cmp(&b[lane])))
}

pub(crate) fn flush_if(flush: bool, x: f32) -> f32 {
    if flush && x.abs() < f32::MIN_POSITIVE { 0f32.copysign(x) } else { x }
}

/// Clamps to [0, 1]; NaN becomes 0.
pub(crate) fn saturate(x: f64) -> f64 {
    if x > 0.0 { x.min(1.0) } else { 0.0 }
}

/// A NaN loses to any number, and −0 is less than +0.
fn min_max(a: f64, b: f64, minimum: bool) -> f64 {
    if b.is_nan() || !a.is_nan() && a.total_cmp(&b).is_lt() == minimum { a } else { b }
}

fn on_high_words(words: &Lanes<f32>, function: impl Fn(f64) -> f64) -> Lanes {
    words.map(|word| {
        let result = function(f64::from_bits(u64::from(word.to_bits()) << 32));
        (result.to_bits() >> 32) as u32
    })
}
