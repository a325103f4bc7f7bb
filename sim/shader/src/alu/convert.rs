//! Conversions among integers and floats of all widths, in all four rounding modes.

use super::float::{NAN, flush_if, saturate};
use crate::isa::{Conversion, Number, Rounding};

const HALF_FRACTION_BITS: i32 = 10;
const HALF_MIN_EXPONENT: i32 = -14;
const HALF_MAX: f64 = 65504.0;
/// The next number after the largest half, whose bits are those of infinity.
const HALF_OVERFLOW: f64 = 65536.0;
const HALF_NAN: u16 = 0x7fff;

/// Converts the bits of one lane's operand. A narrow integer result is extended.
pub(crate) fn convert(conversion: Conversion, bits: u64) -> u64 {
    let Conversion { from, sign, flush, shift, .. } = conversion;
    let bits = bits >> shift;
    let integer = match from {
        Number::Unsigned(width) => wrap(bits.into(), width, false),
        Number::Signed(width) => wrap(bits.into(), width, true),
        Number::Float(width) => {
            let x = match width {
                16 => half_value(bits as u16),
                32 => flush_if(flush, f32::from_bits(bits as u32)).into(),
                _ => f64::from_bits(bits),
            };
            let x = if sign.absolute { x.abs() } else { x };
            return from_float(conversion, if sign.negate { -x } else { x });
        }
    };
    let integer = if sign.absolute { integer.abs() } else { integer };
    from_integer(conversion, if sign.negate { -integer } else { integer })
}

fn from_integer(conversion: Conversion, value: i128) -> u64 {
    match conversion.to {
        Number::Unsigned(width) if conversion.saturate => clamp(value, width, false) as u64,
        Number::Signed(width) if conversion.saturate => clamp(value, width, true) as u64,
        Number::Unsigned(width) => wrap(value, width, false) as u64,
        Number::Signed(width) => wrap(value, width, true) as u64,
        Number::Float(width) => {
            let precision = match width {
                16 => HALF_FRACTION_BITS as u32 + 1,
                32 => f32::MANTISSA_DIGITS,
                _ => f64::MANTISSA_DIGITS,
            };
            from_float(conversion, shorten(value, precision, conversion.rounding))
        }
    }
}

fn from_float(conversion: Conversion, x: f64) -> u64 {
    let Conversion { to, rounding, integral, flush, .. } = conversion;
    let width = match to {
        Number::Unsigned(width) => return clamp(round(x, rounding) as i128, width, false) as u64,
        Number::Signed(width) => return clamp(round(x, rounding) as i128, width, true) as u64,
        Number::Float(width) => width,
    };
    let x = if integral { round(x, rounding) } else { x };
    let x = if conversion.saturate { saturate(x) } else { x };
    match width {
        16 => half_bits(x, rounding).into(),
        32 if x.is_nan() => NAN.into(),
        32 => flush_if(flush, narrow(x, rounding)).to_bits().into(),
        _ => x.to_bits(),
    }
}

fn wrap(value: i128, width: u8, signed: bool) -> i128 {
    let spare = 128 - u32::from(width);
    if signed { value << spare >> spare } else { value & ((1 << width) - 1) }
}

fn clamp(value: i128, width: u8, signed: bool) -> i128 {
    let min = if signed { -1 << (width - 1) } else { 0 };
    value.clamp(min, min + (1 << width) - 1)
}

fn round(x: f64, rounding: Rounding) -> f64 {
    match rounding {
        Rounding::Nearest => x.round_ties_even(),
        Rounding::Down => x.floor(),
        Rounding::Up => x.ceil(),
        Rounding::TowardZero => x.trunc(),
    }
}

/// Whether a directed rounding moves an inexact number of this sign away from zero.
fn rounds_outward(rounding: Rounding, negative: bool) -> bool {
    rounding == if negative { Rounding::Down } else { Rounding::Up }
}

/// Rounds an integer of up to 64 bits to `precision` significant bits.
fn shorten(value: i128, precision: u32, rounding: Rounding) -> f64 {
    let magnitude = value.unsigned_abs() as u64;
    let unit = 1 << (u64::BITS - magnitude.leading_zeros()).saturating_sub(precision);
    let rest = magnitude & (unit - 1);
    let outward = match rounding {
        Rounding::Nearest => 2 * rest > unit || 2 * rest == unit && magnitude & unit != 0,
        _ => rest != 0 && rounds_outward(rounding, value < 0),
    };
    let rounded = (magnitude - rest) as f64 + if outward { unit as f64 } else { 0.0 };
    if value < 0 { -rounded } else { rounded }
}

pub(super) fn narrow(x: f64, rounding: Rounding) -> f32 {
    let nearest = x.abs() as f32;
    let magnitude = match (rounding, rounds_outward(rounding, x < 0.0)) {
        (Rounding::Nearest, _) => nearest,
        (_, true) if f64::from(nearest) < x.abs() => nearest.next_up(),
        (_, false) if f64::from(nearest) > x.abs() => nearest.next_down(),
        _ => nearest,
    };
    if x.is_sign_negative() { -magnitude } else { magnitude }
}

pub(crate) fn half_value(bits: u16) -> f64 {
    let (exponent, fraction) = (i32::from(bits >> 10 & 0x1f), f64::from(bits & 0x3ff) / 1024.0);
    let magnitude = match exponent {
        0 => fraction * 2f64.powi(HALF_MIN_EXPONENT),
        0x1f if fraction == 0.0 => f64::INFINITY,
        0x1f => f64::NAN,
        _ => (1.0 + fraction) * 2f64.powi(exponent - 1 + HALF_MIN_EXPONENT),
    };
    if bits >> 15 == 0 { magnitude } else { -magnitude }
}

fn half_bits(x: f64, rounding: Rounding) -> u16 {
    if x.is_nan() {
        return HALF_NAN;
    }
    let negative = x.is_sign_negative();
    let overflows = rounding == Rounding::Nearest || rounds_outward(rounding, negative);
    let limit = if overflows || x.is_infinite() { HALF_OVERFLOW } else { HALF_MAX };
    let x = x.clamp(-limit, limit);
    let exponent = ((x.abs().to_bits() >> 52) as i32 - 1023).max(HALF_MIN_EXPONENT);
    let units = round(x * 2f64.powi(HALF_FRACTION_BITS - exponent), rounding).abs();
    // A normal number's leading 1 adds one to the exponent field, and so does a carry.
    let magnitude = ((exponent - HALF_MIN_EXPONENT) << HALF_FRACTION_BITS) as u16 + units as u16;
    u16::from(negative) << 15 | magnitude
}
