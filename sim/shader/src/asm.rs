//! A small assembler, for drivers that have no compiler and for tests.
//!
//! It is for code that the programmer writes, not for input: a mistake panics.
//!
//! ```
//! use gxen_shader::asm::{Assembler, Condition, constant, opcode, p, r};
//!
//! let mut asm = Assembler::new();
//! asm.mov(r(0), 0);
//! let again = asm.here();
//! asm.op(opcode::IADD, r(0), r(0), 1);
//! asm.compare(p(0), r(0), Condition::LESS, constant(0, 0));
//! asm.when(p(0)).flow_to(opcode::BRA, again);
//! asm.flow(opcode::EXIT);
//! assert_eq!(asm.finish().len(), 5 * 8);
//! ```

pub use crate::isa::{Condition, Operand, Predicate, Register};

/// Instruction words with their operand fields clear. Modifiers are or-ed in.
pub mod opcode {
    const fn code(top_byte: u64, family: u64) -> u64 {
        top_byte << 56 | family
    }

    /// A + B.
    pub const IADD: u64 = code(0x48, 3);
    /// A − B.
    pub const ISUB: u64 = IADD | 1 << 8;
    /// A + B, setting the carry flag.
    pub const IADD_CC: u64 = IADD | 1 << 48;
    /// A + B + the carry flag.
    pub const IADD_X: u64 = IADD | 1 << 6;
    /// A × B.
    pub const IMUL: u64 = code(0x50, 3);
    /// A × B + C.
    pub const IMAD: u64 = code(0x20, 3);
    /// A << B.
    pub const SHL: u64 = code(0x60, 3);
    /// A >> B.
    pub const SHR: u64 = code(0x58, 3);
    /// A & B.
    pub const AND: u64 = code(0x68, 3);
    /// A + B, as floats.
    pub const FADD: u64 = code(0x50, 0);
    /// A × B + C, as floats.
    pub const FFMA: u64 = code(0x30, 0);
    /// Loads a word from a 64-bit generic address.
    pub const LD: u64 = code(0x84, 0x85);
    /// Stores a word at a 64-bit generic address.
    pub const ST: u64 = code(0x94, 0x85);
    /// Loads a word of shared memory.
    pub const LDS: u64 = code(0xc1, 0x85);
    /// Stores a word of shared memory.
    pub const STS: u64 = code(0xc9, 0x85);
    /// Loads a word of local memory.
    pub const LDL: u64 = code(0xc0, 0x85);
    /// Stores a word of local memory.
    pub const STL: u64 = code(0xc8, 0x85);
    /// Loads a word from each of two 64-bit generic addresses, the second the same in all lanes.
    pub const LD_LDU: u64 = code(0xbf, 5);
    /// The same, with the first from shared memory.
    pub const LDS_LDU: u64 = code(0xaf, 5);
    /// Branches.
    pub const BRA: u64 = code(0x40, 0x1e7);
    /// Calls.
    pub const CAL: u64 = code(0x50, 7);
    /// Returns.
    pub const RET: u64 = code(0x90, 0x1e7);
    /// Names the place where lanes meet after JOIN.
    pub const SSY: u64 = code(0x60, 7);
    /// Waits for the other lanes of the last SSY.
    pub const JOIN: u64 = code(0x40, 0x1f4);
    /// Names the place where lanes meet after BRK.
    pub const PBK: u64 = code(0x68, 7);
    /// Leaves a loop.
    pub const BRK: u64 = code(0xa8, 0x1e7);
    /// Names the place where lanes meet after CONT.
    pub const PCNT: u64 = code(0x70, 7);
    /// Ends one iteration of a loop.
    pub const CONT: u64 = code(0xb0, 0x1e7);
    /// Ends the thread.
    pub const EXIT: u64 = code(0x80, 0x1e7);
    /// Waits for the whole block, at barrier 0.
    pub const BAR: u64 = code(0x50, 4) | 7 << 53 | 7 << 49 | 3 << 46 | 63 << 14;

    pub(super) const MOV: u64 = code(0x28, 0x1e4);
    pub(super) const MOV32I: u64 = code(0x18, 0x1e2);
    pub(super) const S2R: u64 = code(0x2c, 4);
    pub(super) const ISETP: u64 = code(0x18, 3) | 7 << 49 | 7 << 14;
}

/// Special registers. Add 1 for y and 2 for z.
pub mod special {
    /// The thread's x in its block.
    pub const THREAD: u8 = 0x21;
    /// The block's x in the grid.
    pub const BLOCK: u8 = 0x25;
}

/// General register `index`, from 0 to 62.
pub const fn r(index: u8) -> Register {
    assert!(index < Register::ZERO.0, "no such register");
    Register(index)
}

/// Predicate `index`, from 0 to 6.
pub const fn p(index: u8) -> Predicate {
    assert!(index < Predicate::TRUE.index, "no such predicate");
    Predicate { index, negated: false }
}

/// The word at byte `offset` of a constant bank.
pub const fn constant(bank: u8, offset: u16) -> Operand {
    assert!(
        (bank as usize) < crate::CONSTANT_BANKS && offset.is_multiple_of(4),
        "no such constant"
    );
    Operand::Constant { bank, offset }
}

impl std::ops::Not for Predicate {
    type Output = Self;

    fn not(self) -> Self {
        Self { negated: !self.negated, ..self }
    }
}

impl From<Register> for Operand {
    fn from(register: Register) -> Self {
        Self::Register(register)
    }
}

impl From<u32> for Operand {
    fn from(word: u32) -> Self {
        Self::Immediate(word)
    }
}

/// A place in the code.
#[derive(Clone, Copy, Debug)]
pub struct Label(usize);

/// Code being written. All its jumps are relative, so it runs at any multiple of 8.
#[derive(Debug, Default)]
pub struct Assembler {
    words: Vec<u64>,
    places: Vec<Option<usize>>,
    jumps: Vec<(usize, Label)>,
    guard: Option<Predicate>,
}

impl Assembler {
    /// Starts an empty program.
    pub fn new() -> Self {
        Self::default()
    }

    /// A label to [`place`](Self::place) later.
    pub fn label(&mut self) -> Label {
        self.places.push(None);
        Label(self.places.len() - 1)
    }

    /// Puts `label` at the next instruction.
    pub fn place(&mut self, label: Label) {
        self.places[label.0] = Some(self.words.len());
    }

    /// A label at the next instruction.
    pub fn here(&mut self) -> Label {
        let label = self.label();
        self.place(label);
        label
    }

    /// Limits the next instruction to the lanes where `guard` holds.
    pub fn when(&mut self, guard: Predicate) -> &mut Self {
        self.guard = Some(guard);
        self
    }

    /// Appends 64 bits of code as they are.
    pub fn raw(&mut self, word: u64) {
        self.words.push(word);
    }

    /// `target` = `value`, which may be any word.
    pub fn mov(&mut self, target: Register, value: impl Into<Operand>) {
        match value.into() {
            Operand::Immediate(word) => {
                self.emit(opcode::MOV32I | at(target, 14) | u64::from(word) << 26);
            }
            value => self.emit(opcode::MOV | at(target, 14) | operand_b(opcode::MOV, value)),
        }
    }

    /// `target` = a [`special`] register.
    pub fn special(&mut self, target: Register, index: u8) {
        self.emit(opcode::S2R | at(target, 14) | u64::from(index) << 26);
    }

    /// An operation on two operands. An immediate must fit 20 bits: for floats, the top ones.
    pub fn op(&mut self, opcode: u64, target: Register, a: Register, b: impl Into<Operand>) {
        self.emit(opcode | at(target, 14) | at(a, 20) | operand_b(opcode, b.into()));
    }

    /// An operation on three operands.
    pub fn op3(
        &mut self,
        opcode: u64,
        target: Register,
        a: Register,
        b: impl Into<Operand>,
        c: Register,
    ) {
        self.op(opcode | at(c, 49), target, a, b);
    }

    /// `target` = whether `a` compares so with `b`, as unsigned numbers.
    pub fn compare(
        &mut self,
        target: Predicate,
        a: Register,
        condition: Condition,
        b: impl Into<Operand>,
    ) {
        let fields = u64::from(condition.0) << 55 | u64::from(target.index) << 17 | at(a, 20);
        self.emit(opcode::ISETP | fields | operand_b(opcode::ISETP, b.into()));
    }

    /// Loads or stores `data` at `address` + `offset`.
    pub fn access(&mut self, opcode: u64, data: Register, address: Register, offset: u16) {
        self.emit(opcode | at(data, 14) | at(address, 20) | u64::from(offset) << 26);
    }

    /// A paired load. Each half has a target, an address, and an offset in units of its size.
    pub fn load_pair(&mut self, opcode: u64, halves: [(Register, Register, i16); 2]) {
        let [(target, address, _), (uniform_target, uniform_address, _)] = halves;
        let [offset, uniform_offset] = halves.map(|(.., offset)| {
            assert!((-512..512).contains(&offset), "{offset} does not fit a paired load");
            offset as u64 & 0x3ff
        });
        let first = at(target, 32) | at(address, 20) | offset << 43;
        let second = at(uniform_target, 14) | at(uniform_address, 26);
        self.emit(
            opcode | first | second | (uniform_offset % 32) << 5 | (uniform_offset / 32) << 38,
        );
    }

    /// A control instruction without a target.
    pub fn flow(&mut self, opcode: u64) {
        self.emit(opcode);
    }

    /// A control instruction with a target.
    pub fn flow_to(&mut self, opcode: u64, target: Label) {
        self.jumps.push((self.words.len(), target));
        self.emit(opcode);
    }

    /// The code, as it goes into the GPU's memory. Every label used must have been placed.
    pub fn finish(mut self) -> Vec<u8> {
        for (from, label) in self.jumps {
            let to = self.places[label.0].expect("a label was never placed");
            let bytes = (to as i64 - from as i64 - 1) * 8;
            self.words[from] |= (bytes as u64 & 0xff_ffff) << 26;
        }
        self.words.iter().flat_map(|word| word.to_le_bytes()).collect()
    }

    fn emit(&mut self, word: u64) {
        let Predicate { index, negated } = self.guard.take().unwrap_or(Predicate::TRUE);
        self.raw(word | u64::from(index) << 10 | u64::from(negated) << 13);
    }
}

fn at(register: Register, position: u32) -> u64 {
    u64::from(register.0) << position
}

fn operand_b(opcode: u64, operand: Operand) -> u64 {
    let is_float = opcode & 7 < 2;
    match operand {
        Operand::Register(register) => at(register, 26),
        Operand::Constant { bank, offset } => {
            1 << 46 | u64::from(bank % 16) << 42 | u64::from(offset | u16::from(bank / 16)) << 26
        }
        Operand::Immediate(word) if is_float => {
            assert!(word.trailing_zeros() >= 12, "{word:#x} does not fit an immediate");
            3 << 46 | u64::from(word >> 12) << 26
        }
        Operand::Immediate(word) => {
            assert!(matches!(word as i32 >> 19, 0 | -1), "{word:#x} does not fit an immediate");
            3 << 46 | u64::from(word & 0xf_ffff) << 26
        }
    }
}
