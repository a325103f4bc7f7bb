//! Loads, stores and atomic operations: family 5, and the constant load of family 6.

use super::{GRAPHICS, NONE, Word};
use crate::isa::{
    Atomic, Instruction, Load, Logic, MemoryOp, Op, Predicate, Register, Space, Width,
};

pub(super) fn decode(word: Word) -> Option<Instruction> {
    let access = |op, space| {
        let offset_bits = if matches!(space, Space::Generic { .. }) { 32 } else { 24 };
        let offset = word.signed_field(26, offset_bits);
        let op = Op::Memory { op, space, width: width(word.field(5, 3))?, offset };
        Some(word.instruction(op, [word.operand(20), NONE, NONE]))
    };
    let generic = Space::Generic { wide: word.bit(58) };
    let narrow = Space::Generic { wide: false };
    match word.opcode(8) {
        0x10..=0x1f | 0x28..=0x2f | 0x50..=0x5f | 0x68..=0x6f => atomic(word, generic),
        0x80..=0x8f => access(MemoryOp::Load, generic),
        0x90..=0x97 => access(MemoryOp::Store, generic),
        0xa0..=0xa7 => {
            let index = (word.field(8, 2) | word.field(58, 1) << 2) as u8;
            access(MemoryOp::LoadLocked(Predicate { index, negated: false }), narrow)
        }
        0xa8..=0xaf => pair(word, Space::Shared),
        0xb0..=0xbf => pair(word, Space::Generic { wide: word.bit(59) }),
        0xe8..=0xef => access(MemoryOp::StoreUnlocked, narrow),
        0xc0 => access(MemoryOp::Load, Space::Local),
        0xc1 => access(MemoryOp::Load, Space::Shared),
        0xc4 => access(MemoryOp::LoadLocked(word.output_predicate(50)), Space::Shared),
        0xc8 => access(MemoryOp::Store, Space::Local),
        0xc9 => access(MemoryOp::Store, Space::Shared),
        0xcc => access(MemoryOp::StoreUnlocked, Space::Shared),
        // Data is never cached or reordered, which leaves CCTL and MEMBAR nothing to do.
        0x98..=0x9f | 0xd0..=0xd3 if word.register(14) != Register::ZERO => {
            word.unsupported("a query of the cache")
        }
        0x98..=0x9f | 0xd0..=0xd3 | 0xe0..=0xe3 => Some(word.bare(Op::Nothing)),
        0xd4..=0xdf | 0xe4..=0xe7 | 0xf0..=0xf3 => word.unsupported("an image instruction"),
        _ => None,
    }
}

pub(super) fn constant(word: Word) -> Option<Instruction> {
    let banked = match (word.opcode(6), word.field(8, 2)) {
        (0x14, 0) => false,
        (0x14, 2) => true,
        (0x14, _) => return word.unsupported("a linear mode of LDC, whose meaning is unknown"),
        (0x00 | 0x04 | 0x08 | 0x10 | 0x1c, _) => return word.unsupported(GRAPHICS),
        (0x80..0xf0, _) => return word.unsupported("a texture instruction"),
        _ => return None,
    };
    let (bank, offset) = (word.field(42, 5) as u8, word.field(26, 16) as u16);
    let op = Op::LoadConstant { bank, banked, width: width(word.field(5, 3))?, offset };
    Some(word.instruction(op, [word.operand(20), NONE, NONE]))
}

fn width(code: u32) -> Option<Width> {
    let bytes = *[1, 1, 2, 2, 4, 8, 16].get(code as usize)?;
    Some(Width { bytes, signed: matches!(code, 1 | 3) })
}

/// LD_LDU and LDS_LDU: an ordinary load in `space`, and a load of what all lanes share.
fn pair(word: Word, space: Space) -> Option<Instruction> {
    // One field gives both sizes: every pair up to a word, then these.
    const WIDE: [(u32, u32); 7] = [(4, 5), (4, 6), (5, 4), (5, 5), (5, 6), (6, 4), (6, 5)];
    let sizes = match word.field(53, 5) {
        code @ 0..25 => (code / 5, code % 5),
        code => WIDE[code as usize - 25],
    };
    let load = |target, space, size, elements: i32| {
        let width = width(size)?;
        let offset = (elements * i32::from(width.bytes)) as i16;
        Some(Load { target: word.register(target), space, width, offset })
    };
    let elements = word.signed_field(38, 5) << 5 | word.field(5, 5) as i32;
    let loads = [
        load(32, space, sizes.0, word.signed_field(43, 10))?,
        load(14, Space::Generic { wide: word.bit(58) }, sizes.1, elements)?,
    ];
    Some(word.instruction(Op::LoadPair(loads), [word.operand(20), word.operand(26), NONE]))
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
