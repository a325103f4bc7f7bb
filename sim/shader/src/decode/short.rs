//! The 32-bit forms. Mesa's compiler emits none, but its built-in library uses these.

use super::control::ALWAYS;
use super::{NONE, Word};
use crate::isa::{
    Adder, Control, Conversion, Instruction, IntegerOp, Number, Op, Operand, Predicate, Region,
    Rounding,
};

pub(super) fn decode(word: Word) -> Option<Instruction> {
    let integer = |op, b| Some(word.instruction(Op::Integer(op), [word.operand(20), b?, NONE]));
    let multiply = |bit| IntegerOp::MultiplyAdd {
        signed: [word.bit(bit); 2],
        high: false,
        adder: Adder::default(),
    };
    match word.field(0, 8) {
        0x08 if word.field(8, 2) == 0 && word.field(27, 5) == 0 => {
            Some(word.instruction(Op::Nothing, [NONE; 3]))
        }
        0x18 if word.bit(8) => {
            let shift = if word.bit(9) { 20 } else { 0 };
            let value = (word.signed_field(20, 12) as u32) << shift;
            integer(IntegerOp::Move, Some(Operand::Immediate(value)))
        }
        0x18 => convert(word),
        0x2a | 0x6a | 0xaa | 0xea => integer(multiply(6), operand_b(word)),
        0x2c | 0xac => integer(IntegerOp::Add(Adder::default()), operand_b(word)),
        code if code & 0x1f == 0x1d => {
            integer(IntegerOp::Logic { logic: word.logic(5), invert: [false; 2] }, operand_b(word))
        }
        // C takes the place of the guard.
        0x0d | 0x2d => {
            let operands = [word.operand(20), word.operand(26), word.operand(8)];
            let instruction = word.instruction(Op::Integer(multiply(5)), operands);
            Some(Instruction { guard: Predicate::TRUE, ..instruction })
        }
        code if code & 0x1f == 0x1f && word.field(5, 5) == ALWAYS => {
            let control = match word.field(27, 5) << 3 {
                0x88 => Control::Exit,
                0x90 => Control::Leave(Region::Function),
                _ => return None,
            };
            Some(word.instruction(Op::Control(control), [NONE; 3]))
        }
        _ => None,
    }
}

/// A register or a signed byte. The forms that read a constant are unknown.
fn operand_b(word: Word) -> Option<Operand> {
    if word.bit(7) {
        Some(Operand::Immediate((word.signed_field(8, 2) << 6) as u32 | word.field(26, 6)))
    } else {
        (word.field(8, 2) == 0).then(|| word.operand(26))
    }
}

fn convert(word: Word) -> Option<Instruction> {
    let number = |wide, signed| {
        let bits = if word.bit(wide) { 32 } else { 16 };
        if word.bit(signed) { Number::Signed(bits) } else { Number::Unsigned(bits) }
    };
    let conversion = Conversion {
        from: number(24, 9),
        to: number(21, 20),
        shift: 0,
        sign: word.sign(25, 22),
        rounding: Rounding::Nearest,
        integral: false,
        flush: false,
        saturate: false,
    };
    let sets_flags = word.bit(23);
    (!sets_flags).then(|| word.instruction(Op::Convert(conversion), [NONE, word.operand(26), NONE]))
}
