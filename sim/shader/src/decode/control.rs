//! Control flow: family 7.

use super::{NONE, Word};
use crate::isa::{Control, Filter, Instruction, Op, Region};

pub(super) fn decode(word: Word, pc: u32) -> Option<Instruction> {
    let (opcode, joins, from_constant) = (word.opcode(5), word.bit(4), word.bit(14));
    let (absolute, indexed) = (opcode < 0x40, matches!(opcode, 0x08 | 0x48));
    let origin = if absolute { 0 } else { pc.wrapping_add(8) };
    let target = match (from_constant, absolute) {
        (true, _) => origin,
        (false, true) => word.field(26, 32),
        (false, false) => origin.wrapping_add_signed(word.signed_field(26, 24)),
    };
    let control = match opcode {
        0xd0 => return Some(word.bare(Op::Breakpoint).unguarded()),
        _ if joins => return None,
        0x00 | 0x40 if word.bit(15) => Control::BranchTogether(target),
        0x00 | 0x08 | 0x40 | 0x48 => Control::Branch(target),
        0x10 | 0x50 => Control::Call(target),
        0x58 => Control::Enter(Region::LongJump, target),
        0x60 => Control::Enter(Region::Branch, target),
        0x68 => Control::Enter(Region::Loop, target),
        0x70 => Control::Enter(Region::Iteration, target),
        0x78 => Control::Enter(Region::Function, target),
        0x80 => Control::Exit,
        0x88 => Control::Leave(Region::LongJump),
        0x90 => Control::Leave(Region::Function),
        0xa8 => Control::Leave(Region::Loop),
        0xb0 => Control::Leave(Region::Iteration),
        0x98 | 0xc0 | 0xc8 => return word.unsupported(super::GRAPHICS),
        0xa0 => return word.unsupported("the return of a trap handler"),
        _ => return None,
    };
    let mut instruction = guarded(word, control)?;
    if opcode < 0x80 && (from_constant || indexed) {
        let table = from_constant.then(|| (word.field(42, 5) as u8, word.field(26, 16) as u16));
        instruction.op = Op::Indirect { control, table };
        instruction.operands[0] = if indexed { word.operand(20) } else { NONE };
    }
    Some(instruction)
}

/// Instructions that push on the control stack have no guard. The others also test the flags.
pub(super) fn guarded(word: Word, control: Control) -> Option<Instruction> {
    let instruction = word.bare(Op::Control(control));
    Some(match (control, word.flag_test(5)) {
        (Control::Call(_) | Control::Enter(..), _) => instruction.unguarded(),
        (_, Some(test)) if test.always() => instruction,
        (_, test) => Instruction { filter: Filter::Flags(test?), ..instruction },
    })
}
