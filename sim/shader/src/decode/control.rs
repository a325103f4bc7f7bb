//! Control flow: family 7.

use super::{NONE, Word};
use crate::isa::{Control, Instruction, Op, Predicate, Region};

/// The test of the flags that always passes. Mesa branches on predicates alone.
pub(super) const ALWAYS: u32 = 0xf;

pub(super) fn decode(word: Word, pc: u32) -> Option<Instruction> {
    let absolute = word.field(26, 32);
    let relative = pc.wrapping_add(8).wrapping_add_signed(word.signed_field(26, 24));
    let instruction = |op, guard| Instruction { guard, ..word.instruction(op, [NONE; 3]) };
    let unguarded = |control| Some(instruction(Op::Control(control), Predicate::TRUE));
    let guarded = |control| {
        (word.field(5, 5) == ALWAYS).then(|| instruction(Op::Control(control), word.predicate(10)))
    };
    let (joins, indirect, whole_warp) = (word.bit(4), word.bit(14), word.bit(15));
    match word.opcode(5) {
        0xd0 => Some(instruction(Op::Breakpoint, Predicate::TRUE)),
        _ if joins || indirect => None,
        0x00 if !whole_warp => guarded(Control::Branch(absolute)),
        0x10 => unguarded(Control::Call(absolute)),
        0x40 if whole_warp => guarded(Control::BranchTogether(relative)),
        0x40 => guarded(Control::Branch(relative)),
        0x50 => unguarded(Control::Call(relative)),
        0x60 => unguarded(Control::Enter(Region::Branch, relative)),
        0x68 => unguarded(Control::Enter(Region::Loop, relative)),
        0x70 => unguarded(Control::Enter(Region::Iteration, relative)),
        0x78 => unguarded(Control::Enter(Region::Function, relative)),
        0x80 => guarded(Control::Exit),
        0x90 => guarded(Control::Leave(Region::Function)),
        0xa8 => guarded(Control::Leave(Region::Loop)),
        0xb0 => guarded(Control::Leave(Region::Iteration)),
        _ => None,
    }
}
