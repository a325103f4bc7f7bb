//! The video instructions: the upper half of family 4.

use super::{NONE, Word};
use crate::isa::{
    Condition, Field, Finish, Instruction, Op, Operand, Packed, Test, Video, VideoOp,
};

/// The bit that makes B a register.
const B_IS_REGISTER: u32 = 47;

/// The bytes of B:A that each selector gives the first input, and then the second.
#[rustfmt::skip]
const BYTE_PICKS: [&[[u8; 4]]; 2] = [
    &[
        [0; 4], [1; 4], [2; 4], [3; 4], [0, 1, 2, 3], [1, 2, 3, 4], [2, 3, 4, 5], [3, 4, 5, 6],
        [1, 0, 2, 3], [2, 1, 0, 3], [3, 1, 2, 0], [0, 2, 1, 3], [0, 3, 2, 1], [0, 1, 3, 2],
    ],
    &[
        [4; 4], [5; 4], [6; 4], [7; 4], [4, 5, 6, 7], [3, 4, 5, 6], [2, 3, 4, 5], [1, 2, 3, 4],
        [7, 6, 5, 4], [5, 4, 7, 6], [6, 7, 4, 5],
    ],
];

pub(super) fn decode(word: Word) -> Option<Instruction> {
    match word.opcode(3) {
        0x80 => packed(word, 8),
        0xa0 => packed(word, 16),
        _ => scalar(word),
    }
}

/// The 32-bit forms, which take their elements in order and have neither a guard nor C.
pub(super) fn short(word: Word) -> Op {
    let (op, b_signed) = match word.bit(9) {
        true => (VideoOp::Add { negate: [word.bit(11), false] }, word.bit(12)),
        false => (VideoOp::AbsoluteDifference, word.bit(11)),
    };
    let (bits, second) = if word.bit(10) { (8, [4, 5, 6, 7]) } else { (16, [2, 3, 0, 0]) };
    Op::Video(Video::Packed(Packed {
        op,
        bits,
        picks: [[0, 1, 2, 3], second],
        signed: [word.bit(12), b_signed, word.bit(13)],
        saturate: false,
        mask: 0xf,
        accumulate: false,
    }))
}

fn negations(word: Word) -> [bool; 2] {
    [word.bit(8), word.bit(7)]
}

fn condition(word: Word) -> Condition {
    Condition(word.field(7, 3) as u8)
}

fn min_max(word: Word) -> VideoOp {
    if word.bit(7) { VideoOp::Max } else { VideoOp::Min }
}

fn field(selector: u32, signed: bool) -> Option<Field> {
    let (shift, bits) = match selector as u8 {
        byte @ 0..4 => (8 * byte, 8),
        half @ 4..6 => (16 * (half - 4), 16),
        6 => (0, 32),
        _ => return None,
    };
    Some(Field { shift, bits, signed })
}

fn scalar(word: Word) -> Option<Instruction> {
    let (b, selector) = match word.bit(B_IS_REGISTER) {
        true => (word.operand(26), word.field(32, 3)),
        false => (Operand::Immediate(word.field(26, 16)), 4),
    };
    let inputs = [field(word.field(44, 3), word.bit(6))?, field(selector, word.bit(5))?];
    let with = |video| word.instruction(Op::Video(video), [word.operand(20), b, word.operand(49)]);
    let op = match word.opcode(5) {
        0xc0 => VideoOp::Add { negate: negations(word) },
        0xc8 => min_max(word),
        0xd0 => VideoOp::AbsoluteDifference,
        0xd8 => VideoOp::Set(condition(word)),
        0xe0 => VideoOp::ShiftRight { wrap: word.bit(7) },
        0xe8 => VideoOp::ShiftLeft { wrap: word.bit(7) },
        0xf0 => {
            let shift = *[0, 7, 15].get(word.field(55, 2) as usize)?;
            let (negate, saturate) = (negations(word), word.bit(9));
            let video = Video::MultiplyAdd { inputs, negate, shift, saturate };
            return Some(with(video).setting_flags(word.bit(48)));
        }
        _ => {
            let op = word.set_predicates(Test::Fields(condition(word), inputs));
            return Some(word.instruction(op, [word.operand(20), b, NONE]));
        }
    };
    let (selector, finish) = match word.field(55, 3) {
        merge @ 0..4 => ([5, 4, 0, 2][merge as usize], Finish::Merge),
        4 => (6, Finish::Add),
        5 => (6, Finish::Min),
        6 => (6, Finish::Max),
        _ => (6, Finish::Merge),
    };
    let computes = !matches!(op, VideoOp::Set(_));
    let (result, saturate) = (field(selector, computes && word.bit(42))?, computes && word.bit(9));
    Some(with(Video::Scalar { op, inputs, result, saturate, finish }).setting_flags(word.bit(48)))
}

/// The forms that PTX lacks have encodings in envytools, but a meaning nowhere.
fn packed(word: Word, bits: u8) -> Option<Instruction> {
    let op = match word.field(58, 3) {
        0 if negations(word) == [true; 2] => VideoOp::Average,
        0 => VideoOp::Add { negate: negations(word) },
        1 => min_max(word),
        2 => VideoOp::AbsoluteDifference,
        3 => VideoOp::Set(condition(word)),
        4..7 => return word.unsupported("a packed shift or selection, whose meaning is unknown"),
        _ => return None,
    };
    let accumulate = match word.field(44, 3) {
        0 => false,
        4 => true,
        3 | 7 => return None,
        _ => {
            return word
                .unsupported("a packed minimum or maximum with C, whose meaning is unknown");
        }
    };
    if !word.bit(B_IS_REGISTER) {
        return word.unsupported("a packed immediate, whose meaning is unknown");
    }
    let selectors = [word.field(40, 4) as u8, word.field(36, 4) as u8];
    let picks = match bits {
        8 => {
            let picks = |input: usize| BYTE_PICKS[input].get(usize::from(selectors[input]));
            [*picks(0)?, *picks(1)?]
        }
        _ => selectors.map(|selector| [selector & 3, selector >> 2, 0, 0]),
    };
    let packed = Packed {
        op,
        bits,
        picks,
        signed: [6, 5, 57].map(|at| word.bit(at)),
        saturate: word.bit(9) && !matches!(op, VideoOp::Set(_)),
        mask: (word.field(55, 2) | word.field(34, 2) << 2) as u8,
        accumulate,
    };
    let operands = [20, 26, 49].map(|at| word.operand(at));
    Some(word.instruction(Op::Video(Video::Packed(packed)), operands).setting_flags(word.bit(48)))
}
