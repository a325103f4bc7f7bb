//! Family 4: moves, conversions, predicates, votes and barriers.

use super::control::ALWAYS;
use super::integer::ALL_LANES;
use super::{Immediate, NONE, Word};
use crate::isa::{
    Condition, Conversion, Instruction, IntegerOp, Number, Op, Operand, Predicate, Register,
    Rounding, Special, Test, Vote,
};

const ROUNDINGS: [Rounding; 4] =
    [Rounding::Nearest, Rounding::Down, Rounding::Up, Rounding::TowardZero];

pub(super) fn decode(word: Word) -> Option<Instruction> {
    let binary =
        |op| Some(word.instruction(Op::Integer(op), word.two_operands(Immediate::SignExtended)?));
    let bare = |op| Some(word.instruction(op, [NONE; 3]));
    let predicates = Test::Predicates(word.predicate(20), word.logic(30), word.predicate(26));
    match word.opcode(6) {
        0x08 if !word.bit(48) => bare(word.set_word(predicates, 5)),
        0x0c => bare(word.set_predicates(predicates)),
        0x10 | 0x14 | 0x18 | 0x1c if !word.bit(48) => convert(word),
        0x20 => binary(IntegerOp::Select(word.predicate(49))),
        0x24 if word.field(5, 3) == 0 => {
            let operands = word.three_operands(Immediate::SignExtended);
            Some(word.instruction(Op::Integer(IntegerOp::Permute), operands))
        }
        0x28 if word.field(5, 4) == ALL_LANES => binary(IntegerOp::Move),
        0x2c => bare(Op::ReadSpecial(special(word.field(26, 8) as u8)?)),
        0x40 if word.field(5, 5) == ALWAYS => bare(Op::Nothing),
        0x48 => {
            let kind = *[Vote::All, Vote::Any, Vote::Same].get(word.field(5, 3) as usize)?;
            bare(Op::Vote { kind, input: word.predicate(20), output: word.output_predicate(54) })
        }
        0x50 => barrier(word),
        0x54 => binary(IntegerOp::CountBits { invert: [word.bit(9), word.bit(8)] }),
        _ => None,
    }
}

fn convert(word: Word) -> Option<Instruction> {
    let (from_float, to_float) = (!word.bit(59), !word.bit(58));
    let number = |float, size, signed| match 8 << word.field(size, 2) {
        8 if float => None,
        bits if float => Some(Number::Float(bits)),
        bits if word.bit(signed) => Some(Number::Signed(bits)),
        bits => Some(Number::Unsigned(bits)),
    };
    let (from, to) = (number(from_float, 23, 9)?, number(to_float, 20, 7)?);
    let conversion = Conversion {
        from,
        to,
        shift: if from_float { 16 * word.field(56, 1) } else { 8 * word.field(55, 2) } as u8,
        sign: word.sign(6, 8),
        rounding: ROUNDINGS[word.field(49, 2) as usize],
        integral: from_float && to_float && word.bit(7),
        flush: from_float && word.bit(55),
        saturate: word.bit(5),
    };
    let immediate = match from {
        Number::Float(32 | 64) => Immediate::TopBits,
        _ => Immediate::SignExtended,
    };
    let [_, b, _] = word.two_operands(immediate)?;
    let wide_integer = matches!(from, Number::Signed(64) | Number::Unsigned(64));
    if wide_integer && matches!(b, Operand::Immediate(_)) {
        return None;
    }
    Some(word.instruction(Op::Convert(conversion), [NONE, b, NONE]))
}

fn special(index: u8) -> Option<Special> {
    Some(match index {
        0x00 => Special::Lane,
        0x03 => Special::PhysicalId,
        0x20 => Special::PackedThread,
        0x21..=0x23 => Special::Thread(index - 0x21),
        0x25..=0x27 => Special::Block(index - 0x25),
        0x29..=0x2b => Special::BlockSize(index - 0x29),
        0x2d..=0x2f => Special::GridSize(index - 0x2d),
        0x30 => Special::SharedWindow,
        0x34 => Special::LocalWindow,
        0x38 => Special::LaneMask(Condition::EQUAL),
        0x39 => Special::LaneMask(Condition::LESS),
        0x3a => Special::LaneMask(Condition::AT_MOST),
        0x3b => Special::LaneMask(Condition::GREATER),
        0x3c => Special::LaneMask(Condition::AT_LEAST),
        0x50 | 0x51 => Special::Clock { high: index == 0x51 },
        _ => return None,
    })
}

/// A barrier that also counts or reduces a predicate is unknown.
fn barrier(word: Word) -> Option<Instruction> {
    let wait = match word.field(5, 3) {
        0 => true,
        4 => false,
        _ => return None,
    };
    let operand = |immediate, at, bits| {
        if word.bit(immediate) {
            Operand::Immediate(word.field(at, bits))
        } else {
            word.operand(at)
        }
    };
    let operands = [operand(47, 20, 4), operand(46, 26, 12), NONE];
    (word.register(14) == Register::ZERO && word.output_predicate(53) == Predicate::TRUE)
        .then(|| word.instruction(Op::Barrier { wait }, operands))
}
