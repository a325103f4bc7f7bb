//! Floating-point arithmetic: families 0 and 1, and the float forms of family 2.

use super::{GRAPHICS, Immediate, NONE, ROUNDINGS, Word};
use crate::isa::{
    Condition, DoubleOp, FloatModifiers, FloatOp, Function, Instruction, Op, Sign, Test,
};

pub(super) const FUNCTIONS: [Function; 8] = [
    Function::Cosine,
    Function::Sine,
    Function::Exp2,
    Function::Log2,
    Function::Reciprocal,
    Function::ReciprocalRoot,
    Function::ReciprocalHigh,
    Function::ReciprocalRootHigh,
];

/// The power of two by which FMUL scales its product.
const SCALES: [i8; 7] = [0, -1, -2, -3, 3, 2, 1];

pub(super) fn single(word: Word) -> Option<Instruction> {
    let flushing = |bit| FloatModifiers { flush: word.bit(bit), ..signs(word) };
    let test = Test::Float(condition(word), flushing(59));
    let op = match word.opcode(5) {
        0x08 => Op::Float(FloatOp::MinMax { minimum: word.predicate(49) }, flushing(5)),
        0x10 | 0x18 => word.set_word(test, 5),
        0x20 | 0x28 => word.set_predicates(test),
        0x30 => {
            Op::Float(FloatOp::MultiplyAdd, rounded(word, product(word, word.bit(9), word.bit(8))))
        }
        0x38 => {
            let modifiers = FloatModifiers { flush: word.bit(5), ..FloatModifiers::default() };
            Op::Float(FloatOp::SelectBySign(condition(word)), modifiers)
        }
        0x48 => {
            let source = Some(word.field(6, 3) as u8).filter(|&source| source < 6)?;
            let modifiers = FloatModifiers { flush: word.bit(5), ..FloatModifiers::default() };
            let op = FloatOp::Quad { source, ops: word.field(32, 8) as u8 };
            let operands = [word.operand(20), word.operand(26), NONE];
            let instruction = word.instruction(Op::Float(op, rounded(word, modifiers)), operands);
            return Some(instruction.setting_flags(word.bit(48)));
        }
        0x50 => {
            let modifiers = FloatModifiers { saturate: word.bit(49), ..flushing(5) };
            Op::Float(FloatOp::Add, rounded(word, modifiers))
        }
        0x58 => {
            let scale = *SCALES.get(word.field(49, 3) as usize)?;
            Op::Float(
                FloatOp::Multiply { scale },
                rounded(word, product(word, word.bit(57), false)),
            )
        }
        0x60 => Op::Float(FloatOp::ReduceRange, signs(word)),
        0xc0 => return word.unsupported(GRAPHICS),
        0xc8 => {
            let function = FloatOp::Function(FUNCTIONS[word.field(26, 3) as usize]);
            let modifiers = FloatModifiers { saturate: word.bit(5), ..signs(word) };
            let operands = [word.operand(20), NONE, NONE];
            return Some(word.instruction(Op::Float(function, modifiers), operands));
        }
        _ => return None,
    };
    with_operands(word, op)
}

pub(super) fn double(word: Word) -> Option<Instruction> {
    let test = Test::Double(condition(word), signs(word));
    let op = match word.opcode(5) {
        0x08 => Op::Double(DoubleOp::MinMax { minimum: word.predicate(49) }, signs(word)),
        0x10 => word.set_word(test, 5),
        0x18 => word.set_predicates(test),
        0x20 => {
            Op::Double(DoubleOp::MultiplyAdd, rounded(word, negations(word.bit(9), word.bit(8))))
        }
        0x48 => Op::Double(DoubleOp::Add, rounded(word, signs(word))),
        0x50 => Op::Double(DoubleOp::Multiply, rounded(word, negations(word.bit(9), false))),
        _ => return None,
    };
    with_operands(word, op)
}

pub(super) fn long_immediate(word: Word) -> Option<Instruction> {
    let op = match word.opcode(5) {
        0x20 => Op::Float(FloatOp::MultiplyAdd, product(word, word.bit(9), word.bit(8))),
        0x28 => {
            let signs = [word.sign(7, 9), Sign::default(), Sign::default()];
            let modifiers = FloatModifiers { signs, flush: word.bit(5), ..Default::default() };
            Op::Float(FloatOp::Add, modifiers)
        }
        0x30 => Op::Float(FloatOp::Multiply { scale: 0 }, product(word, false, false)),
        _ => return None,
    };
    Some(word.instruction(op, word.long_operands()).setting_flags(word.bit(58)))
}

fn with_operands(word: Word, op: Op) -> Option<Instruction> {
    let operands = match op {
        Op::Float(FloatOp::MultiplyAdd | FloatOp::SelectBySign(_), _)
        | Op::Double(DoubleOp::MultiplyAdd, _) => word.three_operands(Immediate::TopBits),
        _ => word.two_operands(Immediate::TopBits)?,
    };
    Some(word.instruction(op, operands).setting_flags(word.bit(48)))
}

fn rounded(word: Word, modifiers: FloatModifiers) -> FloatModifiers {
    FloatModifiers { rounding: ROUNDINGS[word.field(55, 2) as usize], ..modifiers }
}

fn condition(word: Word) -> Condition {
    Condition(word.field(55, 4) as u8)
}

fn signs(word: Word) -> FloatModifiers {
    let signs = [word.sign(7, 9), word.sign(6, 8), Sign::default()];
    FloatModifiers { signs, ..FloatModifiers::default() }
}

fn negations(product: bool, addend: bool) -> FloatModifiers {
    let signs = [product, false, addend].map(|negate| Sign { absolute: false, negate });
    FloatModifiers { signs, ..FloatModifiers::default() }
}

/// The modifiers of the single-precision instructions that multiply.
fn product(word: Word, negate_product: bool, negate_addend: bool) -> FloatModifiers {
    FloatModifiers {
        flush: word.bit(6) || word.bit(7),
        zero_wins: word.bit(7),
        saturate: word.bit(5),
        ..negations(negate_product, negate_addend)
    }
}
