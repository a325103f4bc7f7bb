//! Loads, stores and atomic operations: family 5, and the constant load of family 6.

use super::{NONE, Word};
use crate::isa::{Atomic, Instruction, Logic, MemoryOp, Op, Register, Space, Width};

pub(super) fn decode(word: Word) -> Option<Instruction> {
    let access = |op, space| {
        let offset_bits = if matches!(space, Space::Generic { .. }) { 32 } else { 24 };
        let offset = word.signed_field(26, offset_bits);
        let op = Op::Memory { op, space, width: width(word)?, offset };
        Some(word.instruction(op, [word.operand(20), NONE, NONE]))
    };
    let generic = Space::Generic { wide: word.bit(58) };
    match word.opcode(8) {
        0x10..=0x1f | 0x28..=0x2f | 0x50..=0x5f | 0x68..=0x6f => atomic(word, generic),
        0x80..=0x8f => access(MemoryOp::Load, generic),
        0x90..=0x97 => access(MemoryOp::Store, generic),
        0xc0 => access(MemoryOp::Load, Space::Local),
        0xc1 => access(MemoryOp::Load, Space::Shared),
        0xc4 => access(MemoryOp::LoadLocked(word.output_predicate(50)), Space::Shared),
        0xc8 => access(MemoryOp::Store, Space::Local),
        0xc9 => access(MemoryOp::Store, Space::Shared),
        0xcc => access(MemoryOp::StoreUnlocked, Space::Shared),
        // Data is never cached or reordered, which leaves CCTL and MEMBAR nothing to do.
        0x98..=0x9f | 0xd0 if word.register(14) == Register::ZERO => {
            Some(word.instruction(Op::Nothing, [NONE; 3]))
        }
        0xe0 => Some(word.instruction(Op::Nothing, [NONE; 3])),
        _ => None,
    }
}

pub(super) fn constant(word: Word) -> Option<Instruction> {
    let banked = match (word.opcode(6), word.field(8, 2)) {
        (0x14, 0) => false,
        (0x14, 2) => true,
        _ => return None,
    };
    let (bank, offset) = (word.field(42, 5) as u8, word.field(26, 16) as u16);
    let op = Op::LoadConstant { bank, banked, width: width(word)?, offset };
    Some(word.instruction(op, [word.operand(20), NONE, NONE]))
}

fn width(word: Word) -> Option<Width> {
    let code = word.field(5, 3) as usize;
    Some(Width { bytes: *[1, 1, 2, 2, 4, 8, 16].get(code)?, signed: matches!(code, 1 | 3) })
}

/// RED, and ATOM (bit 62), which also returns the old value.
fn atomic(word: Word, space: Space) -> Option<Instruction> {
    const UNSIGNED: u32 = 2;
    const SIGNED: u32 = 3;
    const FLOAT: u32 = 5;
    let (kind, returns) = (word.field(59, 3), word.bit(62));
    let (signed, bytes) = match (kind, word.bit(9)) {
        (UNSIGNED, false) | (FLOAT, true) => (false, 4),
        (UNSIGNED, true) => (false, 8),
        (SIGNED, true) => (true, 4),
        _ => return None,
    };
    let atomic = match word.field(5, 4) {
        0 if kind == FLOAT => Atomic::AddFloat,
        _ if kind == FLOAT => return None,
        0 => Atomic::Add,
        1 => Atomic::Min { signed },
        2 => Atomic::Max { signed },
        3 => Atomic::Increment,
        4 => Atomic::Decrement,
        5 => Atomic::Logic(Logic::And),
        6 => Atomic::Logic(Logic::Or),
        7 => Atomic::Logic(Logic::Xor),
        8 if returns => Atomic::Exchange,
        9 if returns => Atomic::CompareAndSwap,
        _ => return None,
    };
    if bytes == 8 && !matches!(atomic, Atomic::Add | Atomic::Exchange | Atomic::CompareAndSwap) {
        return None;
    }
    let (target, offset, c) = if returns {
        let offset = word.signed_field(55, 3) << 17 | word.field(26, 17) as i32;
        (word.register(43), offset, word.operand(49))
    } else {
        (Register::ZERO, word.signed_field(26, 32), NONE)
    };
    let width = Width { bytes, signed: false };
    let op = Op::Memory { op: MemoryOp::Atomic(atomic), space, width, offset };
    Some(Instruction { target, ..word.instruction(op, [word.operand(20), word.operand(14), c]) })
}
