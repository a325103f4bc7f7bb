//! Sums and products that do not round to nearest, which the host's arithmetic cannot give.
//!
//! Each takes the nearest result, and moves it one step if the exact one lies on the wanted side.

use std::cmp::Ordering;

use crate::isa::Rounding;

macro_rules! fused {
    ($name:ident, $float:ty) => {
        /// A × B + C, rounded once.
        pub(crate) fn $name(a: $float, b: $float, c: $float, rounding: Rounding) -> $float {
            let nearest = a.mul_add(b, c);
            let error = || error([a, b, c, nearest].map(f64::from));
            match rounding {
                // This also gives an exact 0 the sign that it has when rounding down.
                Rounding::Down => -$name(-a, b, -c, Rounding::Up),
                Rounding::Up if error().is_gt() => nearest.next_up(),
                Rounding::TowardZero if nearest < 0.0 && error().is_gt() => nearest.next_up(),
                Rounding::TowardZero if nearest > 0.0 && error().is_lt() => nearest.next_down(),
                _ => nearest,
            }
        }
    };
}

fused!(single, f32);
fused!(double, f64);

/// The zero that leaves any product as it is, sign included.
pub(crate) fn neutral(rounding: Rounding) -> f64 {
    if rounding == Rounding::Down { 0.0 } else { -0.0 }
}

/// How the exact A × B + C compares with a rounded one.
fn error([a, b, c, rounded]: [f64; 4]) -> Ordering {
    if ![a, b, c].iter().all(|input| input.is_finite()) {
        return Ordering::Equal;
    }
    if rounded.is_infinite() {
        return 0f64.total_cmp(&rounded);
    }
    let [a, b, c, rounded] = [a, b, c, -rounded].map(parts);
    let mut terms = [(a.0 + b.0, a.1 * b.1), c, rounded];
    terms.sort_unstable();
    // From the finest term up. What a shift cuts off is positive, and less than the new unit.
    let (mut unit, mut sum, mut cut_off) = (terms[0].0, 0i128, false);
    for (exponent, integer) in terms {
        let shift = exponent.abs_diff(unit).min(i128::BITS - 1);
        cut_off |= sum >> shift << shift != sum;
        (unit, sum) = (exponent, (sum >> shift) + integer);
    }
    sum.cmp(&0).then(cut_off.cmp(&false))
}

/// A finite number as a power of two, and the integer that multiplies it.
fn parts(x: f64) -> (i32, i128) {
    let (exponent, fraction) = ((x.to_bits() >> 52 & 0x7ff) as i32, x.to_bits() & ((1 << 52) - 1));
    let magnitude = i128::from(fraction) | i128::from(exponent != 0) << 52;
    (exponent.max(1) - 1075, if x < 0.0 { -magnitude } else { magnitude })
}
