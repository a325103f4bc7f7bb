//! Family 4: moves, conversions, predicates, votes and barriers.

use super::{Immediate, NONE, ROUNDINGS, Word};
use crate::isa::{
    Condition, Conversion, Instruction, IntegerOp, Number, Op, Operand, Permutation, Predicate,
    Reduction, Register, Special, Test, Vote,
};

const PERMUTATIONS: [Permutation; 7] = [
    Permutation::Nibbles,
    Permutation::Forward,
    Permutation::Backward,
    Permutation::RepeatByte,
    Permutation::ClampLeft,
    Permutation::ClampRight,
    Permutation::RepeatHalf,
];

pub(super) fn decode(word: Word) -> Option<Instruction> {
    let two = |op| Some(word.instruction(op, word.two_operands(Immediate::SignExtended)?));
    let binary = |op| two(Op::Integer(op));
    let bare = |op| Some(word.bare(op));
    let set_word = |test| Some(word.bare(word.set_word(test, 5)).setting_flags(word.bit(48)));
    let predicates = Test::Predicates(word.predicate(20), word.logic(30), word.predicate(26));
    let shift = 16 * word.field(5, 1) as u8;
    match word.opcode(6) {
        0x00 => set_word(Test::Flags(word.flag_test(20)?)),
        0x04 => bare(word.set_predicates(Test::Flags(word.flag_test(20)?))),
        0x08 => set_word(predicates),
        0x0c => bare(word.set_predicates(predicates)),
        0x10 | 0x14 | 0x18 | 0x1c => convert(word),
        0x20 => binary(IntegerOp::Select(word.predicate(49))),
        0x24 => {
            let op = IntegerOp::Permute(*PERMUTATIONS.get(word.field(5, 3) as usize)?);
            Some(word.instruction(Op::Integer(op), word.three_operands(Immediate::SignExtended)))
        }
        0x28 => Some(Instruction { filter: word.quad_filter(), ..binary(IntegerOp::Move)? }),
        0x2c => bare(special(word.field(26, 8) as u8)?),
        0x30 => two(Op::SaveFlags { shift }),
        0x34 => two(Op::RestoreFlags { shift }),
        0x38 => word.unsupported("a read of a barrier's state, whose layout is unknown"),
        // It may signal an event, but only to performance counters.
        0x40 => bare(Op::Nothing),
        0x44 => bare(Op::ReadSpecial(Special::ProgramCounter)),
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
    Some(word.instruction(Op::Convert(conversion), [NONE, b, NONE]).setting_flags(word.bit(48)))
}

pub(super) fn special(index: u8) -> Option<Op> {
    let unsupported = |what| Some(Op::Unsupported(what));
    Some(Op::ReadSpecial(match index {
        0x00 => Special::Lane,
        0x02 => Special::PhysicalCounts,
        0x03 => Special::PhysicalId,
        0x04..=0x0b => return unsupported("a read of a performance counter"),
        0x10..=0x13 => return unsupported("a read of a special register for drawing"),
        0x20 => Special::PackedThread,
        0x21..=0x23 => Special::Thread(index - 0x21),
        0x24 => Special::LaunchParameter,
        0x25..=0x27 => Special::Block(index - 0x25),
        0x29..=0x2b => Special::BlockSize(index - 0x29),
        0x2c => Special::GridParameter,
        0x2d..=0x2f => Special::GridSize(index - 0x2d),
        0x30 => Special::SharedWindow,
        0x31 | 0x35 => Special::WindowBytes,
        0x32 => Special::SharedBytes,
        0x33 => Special::SharedBanks,
        0x34 => Special::LocalWindow,
        0x36 => Special::LocalBytes,
        0x37 => Special::LocalHighStart,
        0x38 => Special::LaneMask(Condition::EQUAL),
        0x39 => Special::LaneMask(Condition::LESS),
        0x3a => Special::LaneMask(Condition::AT_MOST),
        0x3b => Special::LaneMask(Condition::GREATER),
        0x3c => Special::LaneMask(Condition::AT_LEAST),
        0x50 | 0x51 => Special::Clock { high: index == 0x51 },
        0x18..=0x1c | 0x28 | 0x40 | 0x42 => {
            return unsupported("a read of a special register whose content is unknown");
        }
        _ => return None,
    }))
}

fn barrier(word: Word) -> Option<Instruction> {
    let (kind, target, output) = (word.field(5, 3), word.register(14), word.output_predicate(53));
    let reduction = match (kind, target != Register::ZERO, output != Predicate::TRUE) {
        (3 | 5.., ..) => return None,
        (_, false, false) => None,
        (0, true, false) => Some(Reduction::Count(target)),
        (1, false, true) => Some(Reduction::All(output)),
        (2, false, true) => Some(Reduction::Any(output)),
        _ => return word.unsupported("a result of a barrier whose meaning is unknown"),
    };
    let operand = |immediate, at, bits| {
        if word.bit(immediate) {
            Operand::Immediate(word.field(at, bits))
        } else {
            word.operand(at)
        }
    };
    let operands = [operand(47, 20, 4), operand(46, 26, 12), NONE];
    let op = Op::Barrier { wait: kind != 4, vote: word.predicate(49), reduction };
    Some(word.instruction(op, operands))
}
