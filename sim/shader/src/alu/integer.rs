//! Integer arithmetic, logic and comparisons.

use std::cmp::Ordering;

use crate::isa::{Adder, Condition, IntegerOp, Part};
use crate::lanes::{Lanes, Mask, contains, mask_where, per_lane};
use crate::registers::{Flags, Registers};

const SIGN: u32 = 1 << 31;

/// The results of `op`, and the new flags if it sets them.
pub(crate) fn compute(
    op: IntegerOp,
    [a, b, c]: [&Lanes; 3],
    registers: &Registers,
) -> (Lanes, Option<Flags>) {
    let flags = registers.flags();
    let values = match op {
        IntegerOp::Add(adder) => return add(adder, a, b, flags),
        IntegerOp::ShiftAdd { shift, adder } => {
            return add(adder, &per_lane(|lane| a[lane] << shift), b, flags);
        }
        IntegerOp::MultiplyAdd { signed, high, adder } => {
            return add(adder, &multiply(a, b, signed, high), c, flags);
        }
        IntegerOp::MinMax { signed, minimum, part } => {
            return min_max(a, b, signed, registers.predicate(minimum), part, flags);
        }
        IntegerOp::Move => *b,
        IntegerOp::AbsoluteDifference { signed } => per_lane(|lane| {
            sortable(a[lane], signed).abs_diff(sortable(b[lane], signed)).wrapping_add(c[lane])
        }),
        IntegerOp::ShiftLeft { wrap } => {
            per_lane(|lane| a[lane].unbounded_shl(distance(b[lane], wrap)))
        }
        IntegerOp::ShiftRight { signed: false, wrap } => {
            per_lane(|lane| a[lane].unbounded_shr(distance(b[lane], wrap)))
        }
        IntegerOp::ShiftRight { signed: true, wrap } => {
            per_lane(|lane| (a[lane] as i32).unbounded_shr(distance(b[lane], wrap)) as u32)
        }
        IntegerOp::Logic { logic, invert } => {
            let [not_a, not_b] = invert.map(all_ones_if);
            per_lane(|lane| logic.apply(a[lane] ^ not_a, b[lane] ^ not_b))
        }
        IntegerOp::ExtractField { signed, reverse } => per_lane(|lane| {
            extract(if reverse { a[lane].reverse_bits() } else { a[lane] }, b[lane], signed)
        }),
        IntegerOp::InsertField => per_lane(|lane| {
            let (position, length) = field(b[lane]);
            let bits = low_bits(length).unbounded_shl(position);
            c[lane] & !bits | a[lane].unbounded_shl(position) & bits
        }),
        IntegerOp::FindBit { signed, invert, as_shift } => per_lane(|lane| {
            let word = b[lane] ^ all_ones_if(invert);
            let highest = (word ^ all_ones_if(signed && word & SIGN != 0)).checked_ilog2();
            highest.map_or(u32::MAX, |bit| if as_shift { 31 - bit } else { bit })
        }),
        IntegerOp::CountBits { invert } => {
            let [not_a, not_b] = invert.map(all_ones_if);
            per_lane(|lane| ((a[lane] ^ not_a) & (b[lane] ^ not_b)).count_ones())
        }
        IntegerOp::Permute => per_lane(|lane| permute(a[lane], c[lane], b[lane])),
        IntegerOp::Select(predicate) => select(registers.predicate(predicate), a, b),
        IntegerOp::SelectBySign { condition, signed } => {
            select(compare(condition, c, &Lanes::default(), signed, None), a, b)
        }
    };
    (values, None)
}

/// The lanes where `condition` holds. `low` is the flags from subtracting the lower words.
pub(crate) fn compare(
    condition: Condition,
    a: &Lanes,
    b: &Lanes,
    signed: bool,
    low: Option<Flags>,
) -> Mask {
    let mut less = mask_where(|lane| sortable(a[lane], signed) < sortable(b[lane], signed));
    let mut equal = mask_where(|lane| a[lane] == b[lane]);
    if let Some(low) = low {
        less |= equal & !low.carry;
        equal &= low.zero & low.carry;
    }
    let wanted = |order| all_ones_if(condition.holds(Some(order)));
    less & wanted(Ordering::Less)
        | equal & wanted(Ordering::Equal)
        | !(less | equal) & wanted(Ordering::Greater)
}

pub(crate) fn select<T: Copy + Default>(first: Mask, a: &Lanes<T>, b: &Lanes<T>) -> Lanes<T> {
    per_lane(|lane| if contains(first, lane) { a[lane] } else { b[lane] })
}

/// Maps a word to an unsigned number of the same rank.
pub(crate) fn sortable(word: u32, signed: bool) -> u32 {
    if signed { word ^ SIGN } else { word }
}

fn add(adder: Adder, a: &Lanes, b: &Lanes, flags: Flags) -> (Lanes, Option<Flags>) {
    let Adder { negate: [negate_a, negate_b], carry_in, set_flags } = adder;
    let (not_a, not_b) = (all_ones_if(negate_a && !negate_b), all_ones_if(negate_b && !negate_a));
    let carries = if carry_in { flags.carry } else { all_ones_if(negate_a || negate_b) };
    let sums = per_lane(|lane| {
        (a[lane] ^ not_a).wrapping_add(b[lane] ^ not_b).wrapping_add(contains(carries, lane).into())
    });
    let flags = set_flags.then(|| {
        let carry = mask_where(|lane| {
            let (a, b) = (a[lane] ^ not_a, b[lane] ^ not_b);
            (a & b | (a | b) & !sums[lane]) & SIGN != 0
        });
        let lower_zero = if carry_in { flags.zero } else { Mask::MAX };
        Flags { zero: lower_zero & mask_where(|lane| sums[lane] == 0), carry }
    });
    (sums, flags)
}

fn multiply(a: &Lanes, b: &Lanes, [a_signed, b_signed]: [bool; 2], high: bool) -> Lanes {
    if !high {
        return per_lane(|lane| a[lane].wrapping_mul(b[lane]));
    }
    let widen = |word: u32, signed| if signed { word as i32 as u64 } else { word.into() };
    per_lane(|lane| (widen(a[lane], a_signed).wrapping_mul(widen(b[lane], b_signed)) >> 32) as u32)
}

fn min_max(
    a: &Lanes,
    b: &Lanes,
    signed: bool,
    minimum: Mask,
    part: Part,
    high: Flags,
) -> (Lanes, Option<Flags>) {
    let mut less = compare(Condition::LESS, a, b, signed && part != Part::Low, None);
    if part == Part::Low {
        less = high.zero & less | !high.zero & !high.carry;
    }
    let flags = (part == Part::High)
        .then(|| Flags { zero: mask_where(|lane| a[lane] == b[lane]), carry: !less });
    (select(!(less ^ minimum), a, b), flags)
}

fn all_ones_if(condition: bool) -> u32 {
    u32::from(condition).wrapping_neg()
}

fn distance(word: u32, wrap: bool) -> u32 {
    if wrap { word % 32 } else { word }
}

fn low_bits(count: u32) -> u32 {
    !u32::MAX.unbounded_shl(count)
}

/// The position and the length of a bit field.
fn field(descriptor: u32) -> (u32, u32) {
    (descriptor & 0xff, descriptor >> 8 & 0xff)
}

fn extract(word: u32, descriptor: u32, signed: bool) -> u32 {
    let (position, length) = field(descriptor);
    if !signed || length == 0 {
        return word.unbounded_shr(position) & low_bits(length);
    }
    let spare = 32u32.saturating_sub(length);
    ((word as i32).unbounded_shr(position) << spare >> spare) as u32
}

/// Bit 3 of a selector asks for the byte's sign instead of the byte.
fn permute(low: u32, high: u32, selectors: u32) -> u32 {
    let bytes = (u64::from(high) << 32 | u64::from(low)).to_le_bytes();
    u32::from_le_bytes([0, 4, 8, 12].map(|at| {
        let selector = (selectors >> at) as usize;
        let byte = bytes[selector & 7];
        if selector & 8 == 0 { byte } else { (byte as i8 >> 7) as u8 }
    }))
}
