//! The video instructions, which compute on bytes and halves of words without overflow.

use super::Condition;

/// A byte, a half or the whole of a word, as a number.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Field {
    pub shift: u8,
    pub bits: u8,
    pub signed: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum VideoOp {
    /// Negating both adds them and 1.
    Add {
        negate: [bool; 2],
    },
    /// Halves round away from zero.
    Average,
    Min,
    Max,
    AbsoluteDifference,
    /// 1 if the comparison holds, else 0.
    Set(Condition),
    /// The distance is taken modulo 32 if `wrap`, and is otherwise at most 32.
    ShiftLeft {
        wrap: bool,
    },
    ShiftRight {
        wrap: bool,
    },
}

/// What a scalar video instruction does with its result and C.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Finish {
    /// The result replaces its field of C.
    Merge,
    Add,
    Min,
    Max,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Video {
    /// One field of A with one of B. With `saturate`, the result is clamped to its own field.
    Scalar {
        op: VideoOp,
        inputs: [Field; 2],
        result: Field,
        saturate: bool,
        finish: Finish,
    },
    /// (A × B + C) >> `shift`. `negate` is for the product and C; both together add 1 instead.
    MultiplyAdd {
        inputs: [Field; 2],
        negate: [bool; 2],
        shift: u8,
        saturate: bool,
    },
    Packed(Packed),
}

/// Works on each byte, or each half, of the result.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Packed {
    pub op: VideoOp,
    /// 8 or 16.
    pub bits: u8,
    /// For each input, the element of B:A that each element of the result takes.
    pub picks: [[u8; 4]; 2],
    /// Of the two inputs, and of the result.
    pub signed: [bool; 3],
    pub saturate: bool,
    /// The elements that count. They replace C's, or with `accumulate` are all added to C.
    pub mask: u8,
    pub accumulate: bool,
}
