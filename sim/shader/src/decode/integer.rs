//! Integer arithmetic: family 3, and its forms with a 32-bit immediate in family 2.

use super::{Immediate, NONE, Word};
use crate::isa::{Adder, Condition, Instruction, IntegerOp, Op, Part, Test};

/// The lane mask of a move that writes every lane of a quad.
pub(super) const ALL_LANES: u32 = 0xf;

pub(super) fn decode(word: Word) -> Option<Instruction> {
    let (signed, wrap, set_flags) = (word.bit(5), word.bit(9), word.bit(48));
    let condition = Condition(word.field(55, 4) as u8);
    let test = Test::Integer { condition, signed, extended: word.bit(6) };
    let two = |op| Some(word.instruction(op, word.two_operands(Immediate::SignExtended)?));
    let binary = |op| two(Op::Integer(op));
    let ternary =
        |op| Some(word.instruction(Op::Integer(op), word.three_operands(Immediate::SignExtended)));
    match word.opcode(5) {
        0x08 => {
            let part = match (word.field(6, 2), set_flags) {
                (0, false) => Part::Whole,
                (1, false) => Part::Low,
                (3, true) => Part::High,
                _ => return None,
            };
            binary(IntegerOp::MinMax { signed, minimum: word.predicate(49), part })
        }
        0x20 if !word.bit(56) => ternary(multiply_add(word, adder(word, word.bit(55), set_flags))),
        0x40 => {
            let adder = Adder { negate: [word.bit(56), word.bit(55)], carry_in: false, set_flags };
            binary(IntegerOp::ShiftAdd { shift: word.field(5, 5) as u8, adder })
        }
        0x48 if !word.bit(5) => binary(IntegerOp::Add(adder(word, word.bit(6), set_flags))),
        _ if set_flags => None,
        0x10 => two(word.set_word(test, 7)),
        0x18 => two(word.set_predicates(test)),
        0x28 => ternary(IntegerOp::InsertField),
        0x30 => ternary(IntegerOp::SelectBySign { condition, signed }),
        0x38 => ternary(IntegerOp::AbsoluteDifference { signed }),
        0x50 => binary(multiply_add(word, Adder::default())),
        0x58 if word.field(7, 2) == 0 => binary(IntegerOp::ShiftRight { signed, wrap }),
        0x60 if !word.bit(6) => binary(IntegerOp::ShiftLeft { wrap }),
        0x68 if !word.bit(5) => binary(logic(word)),
        0x70 => binary(IntegerOp::ExtractField { signed, reverse: word.bit(8) }),
        0x78 => binary(IntegerOp::FindBit { signed, invert: word.bit(8), as_shift: word.bit(6) }),
        _ => None,
    }
}

pub(super) fn long_immediate(word: Word) -> Option<Instruction> {
    let set_flags = word.bit(58);
    let [a, b, c] = word.long_operands();
    let (op, c) = match word.opcode(5) {
        0x00 => (multiply_add(word, adder(word, false, set_flags)), c),
        0x08 if !word.bit(5) => (IntegerOp::Add(adder(word, word.bit(6), set_flags)), NONE),
        0x40 => {
            let adder = Adder { set_flags, ..Adder::default() };
            (IntegerOp::ShiftAdd { shift: word.field(5, 5) as u8, adder }, NONE)
        }
        _ if set_flags => return None,
        0x10 => (multiply_add(word, Adder::default()), NONE),
        0x18 if word.field(5, 4) == ALL_LANES => (IntegerOp::Move, NONE),
        0x38 if !word.bit(5) => (logic(word), NONE),
        _ => return None,
    };
    Some(word.instruction(Op::Integer(op), [a, b, c]))
}

fn adder(word: Word, carry_in: bool, set_flags: bool) -> Adder {
    Adder { negate: [word.bit(9), word.bit(8)], carry_in, set_flags }
}

fn multiply_add(word: Word, adder: Adder) -> IntegerOp {
    IntegerOp::MultiplyAdd { signed: [word.bit(7), word.bit(5)], high: word.bit(6), adder }
}

fn logic(word: Word) -> IntegerOp {
    IntegerOp::Logic { logic: word.logic(6), invert: [word.bit(9), word.bit(8)] }
}
