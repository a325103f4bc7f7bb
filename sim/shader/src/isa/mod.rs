//! Instructions in decoded form.

mod video;

pub(crate) use video::{Field, Finish, Packed, Video, VideoOp};

use crate::flags::FlagTest;

/// A general register. 64-bit and 128-bit values take consecutive registers, low word first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Register(pub(crate) u8);

/// A predicate register, possibly negated.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Predicate {
    pub(crate) index: u8,
    pub(crate) negated: bool,
}

/// An input of an instruction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operand {
    /// A register.
    Register(Register),
    /// A word in the instruction itself. Of a double, it is the high word.
    Immediate(u32),
    /// A word of a constant buffer.
    Constant {
        /// The bank that the buffer is bound to.
        bank: u8,
        /// The byte offset in the buffer.
        offset: u16,
    },
}

/// The outcomes for which a comparison holds, one bit each.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Condition(pub(crate) u8);

impl Register {
    /// Reads as 0 and ignores writes.
    pub const ZERO: Self = Self(63);

    /// The register that holds word `word` of a wide value that starts here.
    pub(crate) fn word(self, word: usize) -> Self {
        Self((self.0 + word as u8).min(Self::ZERO.0))
    }
}

impl Predicate {
    /// Reads as true and ignores writes.
    pub const TRUE: Self = Self { index: 7, negated: false };
}

impl Condition {
    /// A < B.
    pub const LESS: Self = Self(1);
    /// A = B.
    pub const EQUAL: Self = Self(2);
    /// A ≤ B.
    pub const AT_MOST: Self = Self(3);
    /// A > B.
    pub const GREATER: Self = Self(4);
    /// A ≠ B.
    pub const NOT_EQUAL: Self = Self(5);
    /// A ≥ B.
    pub const AT_LEAST: Self = Self(6);
    /// A or B is not a number.
    pub const UNORDERED: Self = Self(8);

    /// Whether it holds for this outcome; `None` is unordered.
    pub(crate) fn holds(self, outcome: Option<std::cmp::Ordering>) -> bool {
        let bit = outcome.map_or(Self::UNORDERED.0, |order| 1 << (order as i8 + 1));
        self.0 & bit != 0
    }
}

/// One instruction. Its operands are called A, B and C; those it lacks are the zero register.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Instruction {
    pub op: Op,
    /// Only lanes for which this holds execute it.
    pub guard: Predicate,
    pub filter: Filter,
    /// The destination, or the data of a store.
    pub target: Register,
    pub operands: [Operand; 3],
    /// The flags will tell of its result.
    pub sets_flags: bool,
    /// Afterwards, the lanes that executed it wait to reconverge.
    pub join: bool,
    /// 4 or 8.
    pub bytes: u8,
}

impl Instruction {
    pub fn unguarded(self) -> Self {
        Self { guard: Predicate::TRUE, ..self }
    }

    pub fn setting_flags(self, sets_flags: bool) -> Self {
        Self { sets_flags, ..self }
    }
}

/// What else a lane must pass to execute an instruction.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Filter {
    None,
    Flags(FlagTest),
    /// Its place in its group of four lanes must be in this mask.
    Quad(u8),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Op {
    Nothing,
    /// A GPU would execute it. This says what it is.
    Unsupported(&'static str),
    Integer(IntegerOp),
    Float(FloatOp, FloatModifiers),
    Double(DoubleOp, FloatModifiers),
    Convert(Conversion),
    Video(Video),
    /// A, with the bits of the predicates and flags that B names, `shift` bits up.
    SaveFlags {
        shift: u8,
    },
    /// Sets the predicates and flags that B names from A >> `shift`.
    RestoreFlags {
        shift: u8,
    },
    /// Combines the outcome of a test with a predicate, and stores it.
    Set {
        test: Test,
        logic: Logic,
        with: Predicate,
        output: SetOutput,
    },
    /// Polls the active lanes; the target receives their ballot.
    Vote {
        kind: Vote,
        input: Predicate,
        output: Predicate,
    },
    ReadSpecial(Special),
    /// Accesses the address A + `offset`.
    Memory {
        op: MemoryOp,
        space: Space,
        width: Width,
        offset: i32,
    },
    /// Two loads, from A and from B. Neither sees what the other loaded.
    LoadPair([Load; 2]),
    /// Reads a constant at A + `offset`. If `banked`, A's high half is added to the bank.
    LoadConstant {
        bank: u8,
        banked: bool,
        width: Width,
        offset: u16,
    },
    /// Arrives at barrier A, which opens for B threads, or for the whole block if B is 0.
    Barrier {
        wait: bool,
        vote: Predicate,
        reduction: Option<Reduction>,
    },
    Control(Control),
    /// Its target is moved by A, or by the word at A of a table at this bank and offset.
    Indirect {
        control: Control,
        table: Option<(u8, u16)>,
    },
    Breakpoint,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum IntegerOp {
    /// B.
    Move,
    /// A + B.
    Add(Adder),
    /// (A << `shift`) + B.
    ShiftAdd {
        shift: u8,
        adder: Adder,
    },
    /// One half of A × B, + C.
    MultiplyAdd {
        signed: [bool; 2],
        high: bool,
        adder: Adder,
    },
    /// |A − B| + C.
    AbsoluteDifference {
        signed: bool,
    },
    /// The lesser of A and B where `minimum` holds, else the greater.
    MinMax {
        signed: bool,
        minimum: Predicate,
        part: Part,
    },
    /// A shifted by B, which is taken modulo 32 if `wrap`.
    ShiftLeft {
        wrap: bool,
    },
    ShiftRight {
        signed: bool,
        wrap: bool,
        reverse: bool,
    },
    Logic {
        logic: Logic,
        invert: [bool; 2],
    },
    /// The field of A that B describes: position in bits 7:0, length in 15:8.
    ExtractField {
        signed: bool,
        reverse: bool,
    },
    /// C, with A in the field that B describes.
    InsertField,
    /// The highest bit of B that is not a sign bit, counted from the top if `as_shift`.
    FindBit {
        signed: bool,
        invert: bool,
        as_shift: bool,
    },
    /// The number of bits in A & B.
    CountBits {
        invert: [bool; 2],
    },
    /// The bytes of C:A that B chooses.
    Permute(Permutation),
    /// A where the predicate holds, else B.
    Select(Predicate),
    /// A where C compares so with 0, else B.
    SelectBySign {
        condition: Condition,
        signed: bool,
    },
}

/// How two words are added. Negating both adds them and 1.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Adder {
    pub negate: [bool; 2],
    pub carry_in: bool,
    /// The sum is clamped to the range of a signed word.
    pub saturate: bool,
}

/// How B chooses bytes. All but the first way use only its two lowest bits.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Permutation {
    /// Each nibble chooses one.
    Nibbles,
    Forward,
    Backward,
    RepeatByte,
    ClampLeft,
    ClampRight,
    RepeatHalf,
}

/// Which part of a number a minimum or maximum works on. The high word goes first.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Part {
    Whole,
    High,
    /// Any word after the first.
    Low,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Logic {
    And,
    Or,
    Xor,
    Second,
}

impl Logic {
    pub fn apply(self, a: u32, b: u32) -> u32 {
        match self {
            Self::And => a & b,
            Self::Or => a | b,
            Self::Xor => a ^ b,
            Self::Second => b,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum FloatOp {
    Add,
    /// A × B × 2^`scale`.
    Multiply {
        scale: i8,
    },
    MultiplyAdd,
    MinMax {
        minimum: Predicate,
    },
    /// A where C compares so with 0, else B.
    SelectBySign(Condition),
    /// Prepares B for a sine, cosine or power. Hardware makes it fixed point; here it stays a float.
    ReduceRange,
    Function(Function),
    /// Combines B with the A of another lane among four. That is lane `source`, or for 4 and 5
    /// the next in x and y. Each lane has two bits of `ops`, the first the highest.
    Quad {
        source: u8,
        ops: u8,
    },
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum DoubleOp {
    Add,
    Multiply,
    MultiplyAdd,
    MinMax { minimum: Predicate },
}

/// A function of A. The last two work on the high words of doubles.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Function {
    Cosine,
    Sine,
    Exp2,
    Log2,
    Reciprocal,
    ReciprocalRoot,
    ReciprocalHigh,
    ReciprocalRootHigh,
}

/// What is done to a number's sign before use: first `absolute`, then `negate`.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Sign {
    pub absolute: bool,
    pub negate: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct FloatModifiers {
    pub signs: [Sign; 3],
    /// Subnormal inputs and results become 0.
    pub flush: bool,
    /// 0 times anything, even infinity, is 0.
    pub zero_wins: bool,
    /// The result is clamped to [0, 1].
    pub saturate: bool,
    pub rounding: Rounding,
}

/// Converts B.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Conversion {
    pub from: Number,
    pub to: Number,
    /// Where a narrow input starts in its word, in bits.
    pub shift: u8,
    pub sign: Sign,
    pub rounding: Rounding,
    /// A float is rounded to a whole number.
    pub integral: bool,
    pub flush: bool,
    pub saturate: bool,
}

/// A type of number, with its width in bits.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Number {
    Unsigned(u8),
    Signed(u8),
    Float(u8),
}

impl Number {
    pub fn bits(self) -> u8 {
        let (Self::Unsigned(bits) | Self::Signed(bits) | Self::Float(bits)) = self;
        bits
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Rounding {
    #[default]
    Nearest,
    Down,
    Up,
    TowardZero,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Test {
    /// If `extended`, A and B are high words, and the flags tell how the low words compared.
    Integer {
        condition: Condition,
        signed: bool,
        extended: bool,
    },
    Float(Condition, FloatModifiers),
    Double(Condition, FloatModifiers),
    Predicates(Predicate, Logic, Predicate),
    Flags(FlagTest),
    /// Compares a field of A with one of B.
    Fields(Condition, [Field; 2]),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum SetOutput {
    /// The target receives this word or 0.
    Word(u32),
    /// The first receives the result, the second that of the opposite test.
    Predicates(Predicate, Predicate),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Vote {
    All,
    Any,
    Same,
}

/// What a barrier makes of the votes of all the threads that arrive, and where that goes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Reduction {
    Count(Register),
    All(Predicate),
    Any(Predicate),
}

/// A special register. Those with a number have one for each of x, y and z.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Special {
    Lane,
    /// How many places the fields of `PhysicalId` can name.
    PhysicalCounts,
    PhysicalId,
    LaunchParameter,
    GridParameter,
    PackedThread,
    Thread(u8),
    Block(u8),
    BlockSize(u8),
    GridSize(u8),
    SharedWindow,
    LocalWindow,
    WindowBytes,
    SharedBytes,
    SharedBanks,
    LocalBytes,
    LocalHighStart,
    /// The offset of the instruction that reads it.
    ProgramCounter,
    /// The lanes whose number compares so with the reader's.
    LaneMask(Condition),
    Clock {
        high: bool,
    },
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Space {
    /// Global memory and the two windows. If `wide`, A is a register pair.
    Generic {
        wide: bool,
    },
    Shared,
    Local,
}

/// The size of an access, and whether a narrow load extends its sign.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Width {
    pub bytes: u8,
    pub signed: bool,
}

impl Width {
    /// The number of registers that the access uses.
    pub fn words(self) -> usize {
        usize::from(self.bytes).div_ceil(4)
    }
}

/// One half of a paired load.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Load {
    pub target: Register,
    pub space: Space,
    pub width: Width,
    pub offset: i16,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum MemoryOp {
    Load,
    Store,
    /// Loads, and tells each lane whether it got the address's lock.
    LoadLocked(Predicate),
    StoreUnlocked,
    /// Combines memory with B (and C); the target receives the old value.
    Atomic(Atomic),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Atomic {
    Add,
    AddFloat,
    Min {
        signed: bool,
    },
    Max {
        signed: bool,
    },
    /// Counts from 0 up to B and wraps.
    Increment,
    /// Counts from B down to 0 and wraps.
    Decrement,
    Logic(Logic),
    Exchange,
    /// Stores C if memory holds B.
    CompareAndSwap,
}

/// Targets are offsets in the code segment.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Control {
    Branch(u32),
    /// Taken only if the guard holds for every active lane.
    BranchTogether(u32),
    Call(u32),
    /// Pushes the place where lanes that leave this kind of region meet again.
    Enter(Region, u32),
    Leave(Region),
    Exit,
}

impl Control {
    /// The same, with a target that lies further on.
    pub fn moved(self, bytes: u32) -> Self {
        match self {
            Self::Branch(target) => Self::Branch(target.wrapping_add(bytes)),
            Self::BranchTogether(target) => Self::BranchTogether(target.wrapping_add(bytes)),
            Self::Call(target) => Self::Call(target.wrapping_add(bytes)),
            Self::Enter(region, target) => Self::Enter(region, target.wrapping_add(bytes)),
            Self::Leave(_) | Self::Exit => self,
        }
    }
}

/// A stretch of code that lanes may leave at different times.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Region {
    /// Left by the join bit.
    Branch,
    /// Left by BRK.
    Loop,
    /// Left by CONT.
    Iteration,
    /// Left by RET.
    Function,
    /// Left by LONGJMP.
    LongJump,
}
