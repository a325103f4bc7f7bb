//! From instruction words to [`Instruction`]s.
//!
//! Bits 2:0 of a 64-bit word choose a family and its top bits an opcode, written here as the
//! top byte with operand bits clear. A word that no source knows is unknown, and one that we
//! cannot execute exactly is unsupported, so nothing is ever executed wrongly.

mod control;
mod float;
mod integer;
mod memory;
mod misc;
mod short;
mod video;

use crate::flags::FlagTest;
use crate::isa::{
    Filter, Instruction, Logic, Op, Operand, Predicate, Register, Rounding, SetOutput, Sign, Test,
};

/// An operand that the instruction does not have.
const NONE: Operand = Operand::Register(Register::ZERO);

const ROUNDINGS: [Rounding; 4] =
    [Rounding::Nearest, Rounding::Down, Rounding::Up, Rounding::TowardZero];

const GRAPHICS: &str = "an instruction for drawing";

/// Whether the instruction that starts with this word has no second word.
pub(crate) fn is_short(low_word: u32) -> bool {
    low_word & 8 != 0
}

/// Decodes the instruction at offset `pc` of the code segment.
pub(crate) fn decode(word: u64, pc: u32) -> Option<Instruction> {
    let word = Word(word);
    if is_short(word.0 as u32) {
        return short::decode(word, pc).map(|short| Instruction { join: false, bytes: 4, ..short });
    }
    match word.field(0, 3) {
        0 => float::single(word),
        1 => float::double(word),
        2 => integer::long_immediate(word).or_else(|| float::long_immediate(word)),
        3 => integer::decode(word),
        4 if word.bit(63) => video::decode(word),
        4 => misc::decode(word),
        5 => memory::decode(word),
        6 => memory::constant(word),
        _ => control::decode(word, pc),
    }
}

/// How the 20 bits of an immediate operand become a word.
#[derive(Clone, Copy)]
enum Immediate {
    SignExtended,
    TopBits,
}

/// An instruction word, and the fields that many instructions share.
#[derive(Clone, Copy)]
struct Word(u64);

impl Word {
    fn field(self, low: u32, bits: u32) -> u32 {
        (self.0 >> low & ((1 << bits) - 1)) as u32
    }

    fn signed_field(self, low: u32, bits: u32) -> i32 {
        ((self.0 << (64 - low - bits)) as i64 >> (64 - bits)) as i32
    }

    fn bit(self, at: u32) -> bool {
        self.field(at, 1) != 0
    }

    /// The top byte, with all but its first `bits` bits cleared.
    fn opcode(self, bits: u32) -> u32 {
        self.field(64 - bits, bits) << (8 - bits)
    }

    fn register(self, at: u32) -> Register {
        Register(self.field(at, 6) as u8)
    }

    fn operand(self, at: u32) -> Operand {
        Operand::Register(self.register(at))
    }

    /// A predicate that is read: three bits of index, then one that negates.
    fn predicate(self, at: u32) -> Predicate {
        Predicate { negated: self.bit(at + 3), ..self.output_predicate(at) }
    }

    fn output_predicate(self, at: u32) -> Predicate {
        Predicate { index: self.field(at, 3) as u8, negated: false }
    }

    fn flag_test(self, at: u32) -> Option<FlagTest> {
        FlagTest::new(self.field(at, 5))
    }

    /// The lanes of each quad that a move writes.
    fn quad_filter(self) -> Filter {
        match self.field(5, 4) as u8 {
            0xf => Filter::None,
            lanes => Filter::Quad(lanes),
        }
    }

    fn logic(self, at: u32) -> Logic {
        [Logic::And, Logic::Or, Logic::Xor, Logic::Second][self.field(at, 2) as usize]
    }

    fn sign(self, absolute: u32, negate: u32) -> Sign {
        Sign { absolute: self.bit(absolute), negate: self.bit(negate) }
    }

    fn three_operands(self, immediate: Immediate) -> [Operand; 3] {
        let bank = (self.field(42, 4) | self.field(26, 1) << 4) as u8;
        let constant = Operand::Constant { bank, offset: (self.field(28, 14) << 2) as u16 };
        let immediate = Operand::Immediate(match immediate {
            Immediate::SignExtended => self.signed_field(26, 20) as u32,
            Immediate::TopBits => self.field(26, 20) << 12,
        });
        let (a, c) = (self.operand(20), self.operand(49));
        match self.field(46, 2) {
            0 => [a, self.operand(26), c],
            1 => [a, constant, c],
            2 => [a, c, constant],
            _ => [a, immediate, c],
        }
    }

    fn two_operands(self, immediate: Immediate) -> Option<[Operand; 3]> {
        let [a, b, c] = self.three_operands(immediate);
        matches!(c, Operand::Register(_)).then_some([a, b, NONE])
    }

    /// The operands of family 2: A, a whole word, and for C the target.
    fn long_operands(self) -> [Operand; 3] {
        [self.operand(20), Operand::Immediate(self.field(26, 32)), self.operand(14)]
    }

    /// A test whose result goes to the target, as 1.0 if bit `float` is set and else as all ones.
    fn set_word(self, test: Test, float: u32) -> Op {
        self.set(test, SetOutput::Word(if self.bit(float) { 1f32.to_bits() } else { u32::MAX }))
    }

    fn set_predicates(self, test: Test) -> Op {
        self.set(test, SetOutput::Predicates(self.output_predicate(17), self.output_predicate(14)))
    }

    fn set(self, test: Test, output: SetOutput) -> Op {
        Op::Set { test, logic: self.logic(53), with: self.predicate(49), output }
    }

    fn instruction(self, op: Op, operands: [Operand; 3]) -> Instruction {
        let (guard, target) = (self.predicate(10), self.register(14));
        let (filter, join) = (Filter::None, self.bit(4));
        Instruction { op, guard, filter, target, operands, sets_flags: false, join, bytes: 8 }
    }

    fn bare(self, op: Op) -> Instruction {
        self.instruction(op, [NONE; 3])
    }

    /// It stops the shader even if its guard is false, for not every form has one.
    fn unsupported(self, what: &'static str) -> Option<Instruction> {
        Some(self.bare(Op::Unsupported(what)).unguarded())
    }
}
