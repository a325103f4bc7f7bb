//! Integer arithmetic: family 3, and its forms with a 32-bit immediate in family 2.

use super::{Immediate, NONE, Word};
use crate::isa::{Adder, Condition, Instruction, IntegerOp, Op, Part, Test};

const EXTENDED: &str = "a shift or logic operation that takes a carry, whose meaning is unknown";

pub(super) fn decode(word: Word) -> Option<Instruction> {
    let (signed, wrap) = (word.bit(5), word.bit(9));
    let condition = Condition(word.field(55, 4) as u8);
    let test = Test::Integer { condition, signed, extended: word.bit(6) };
    let two = |op| Some(word.instruction(op, word.two_operands(Immediate::SignExtended)?));
    let binary = |op| two(Op::Integer(op));
    let ternary =
        |op| Some(word.instruction(Op::Integer(op), word.three_operands(Immediate::SignExtended)));
    let instruction = match word.opcode(5) {
        0x08 => {
            let part = [Part::Whole, Part::Low, Part::Low, Part::High][word.field(6, 2) as usize];
            binary(IntegerOp::MinMax { signed, minimum: word.predicate(49), part })
        }
        0x10 => two(word.set_word(test, 7)),
        0x18 => two(word.set_predicates(test)),
        0x20 => ternary(multiply_add(word, adder(word, word.bit(55), word.bit(56)))),
        0x28 => ternary(IntegerOp::InsertField),
        0x30 => ternary(IntegerOp::SelectBySign { condition, signed }),
        0x38 => ternary(IntegerOp::AbsoluteDifference { signed }),
        0x40 => {
            let adder = Adder { negate: [word.bit(56), word.bit(55)], ..Adder::default() };
            binary(IntegerOp::ShiftAdd { shift: word.field(5, 5) as u8, adder })
        }
        0x48 => binary(IntegerOp::Add(adder(word, word.bit(6), word.bit(5)))),
        0x50 => binary(multiply_add(word, Adder::default())),
        0x58 if !word.bit(7) => {
            binary(IntegerOp::ShiftRight { signed, wrap, reverse: word.bit(8) })
        }
        0x60 if !word.bit(6) => binary(IntegerOp::ShiftLeft { wrap }),
        0x68 if !word.bit(5) => binary(logic(word)),
        0x58 | 0x60 | 0x68 => word.unsupported(EXTENDED),
        0x70 => binary(IntegerOp::ExtractField { signed, reverse: word.bit(8) }),
        0x78 => binary(IntegerOp::FindBit { signed, invert: word.bit(8), as_shift: word.bit(6) }),
        _ => None,
    };
    Some(instruction?.setting_flags(word.bit(48)))
}

pub(super) fn long_immediate(word: Word) -> Option<Instruction> {
    let [a, b, c] = word.long_operands();
    let (op, c) = match word.opcode(5) {
        0x00 => (multiply_add(word, adder(word, false, false)), c),
        0x08 => (IntegerOp::Add(adder(word, word.bit(6), word.bit(5))), NONE),
        0x10 => (multiply_add(word, Adder::default()), NONE),
        0x18 => {
            let instruction = word.instruction(Op::Integer(IntegerOp::Move), [NONE, b, NONE]);
            return Some(Instruction { filter: word.quad_filter(), ..instruction });
        }
        0x38 if word.bit(5) => return word.unsupported(EXTENDED),
        0x38 => (logic(word), NONE),
        0x40 => {
            (IntegerOp::ShiftAdd { shift: word.field(5, 5) as u8, adder: Adder::default() }, NONE)
        }
        _ => return None,
    };
    Some(word.instruction(Op::Integer(op), [a, b, c]).setting_flags(word.bit(58)))
}

fn adder(word: Word, carry_in: bool, saturate: bool) -> Adder {
    Adder { negate: [word.bit(9), word.bit(8)], carry_in, saturate }
}

fn multiply_add(word: Word, adder: Adder) -> IntegerOp {
    IntegerOp::MultiplyAdd { signed: [word.bit(7), word.bit(5)], high: word.bit(6), adder }
}

fn logic(word: Word) -> IntegerOp {
    IntegerOp::Logic { logic: word.logic(6), invert: [word.bit(9), word.bit(8)] }
}
