//! The steps of a replay, and their encoding.

use crate::format::Record;

/// The longest delay that one step may ask for.
pub const MAX_DELAY_US: u32 = 1_000_000;

/// What a poll waits for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "each variant's comment covers its fields")]
pub enum Condition {
    /// The bits of `mask` are those of `value`.
    Equal { mask: u32, value: u32 },
    /// Some bit of `mask` is set.
    AnySet { mask: u32 },
}

impl Condition {
    /// Whether a register with this value ends the poll.
    pub fn holds(self, found: u32) -> bool {
        match self {
            Self::Equal { mask, value } => found & mask == value,
            Self::AnySet { mask } => found & mask != 0,
        }
    }
}

/// One step of a replay. Registers are offsets in BAR0, below 16 MiB.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "each variant's comment covers its fields")]
pub enum Step {
    /// Writes a register.
    Write { register: u32, value: u32 },
    /// Sets the bits of `mask` to those of `value`, and keeps the rest.
    Modify { register: u32, mask: u32, value: u32 },
    /// Reads a register for the effect of reading it.
    Read { register: u32 },
    /// Writes one byte.
    WriteByte { register: u32, value: u8 },
    /// Reads one byte for the effect of reading it.
    ReadByte { register: u32 },
    /// Waits for a condition, and fails at the deadline.
    Poll { register: u32, until: Condition },
    /// Waits for the bits of `mask` to be those of `value`, and goes on at the deadline.
    Settle { register: u32, mask: u32, value: u32 },
    /// Lets time pass.
    Delay { microseconds: u32 },
    /// Writes the address of `offset` in the scratch VRAM, in `unit`s of bytes, rounded up.
    WriteScratch { register: u32, offset: u32, unit: u32 },
    /// Writes the bus address of the flush page, in units of 256 bytes.
    WriteFlushPage { register: u32 },
}

/// The tag of each step's record.
pub(crate) mod tag {
    pub const WRITE: u8 = 1;
    pub const MODIFY: u8 = 2;
    pub const READ: u8 = 3;
    pub const WRITE_BYTE: u8 = 4;
    pub const READ_BYTE: u8 = 5;
    pub const POLL_EQUAL: u8 = 6;
    pub const POLL_ANY_SET: u8 = 7;
    pub const SETTLE: u8 = 8;
    pub const DELAY: u8 = 9;
    pub const WRITE_SCRATCH: u8 = 10;
    pub const WRITE_FLUSH_PAGE: u8 = 11;
}

impl Step {
    /// Decodes a record, unless it is malformed or points outside the scratch VRAM.
    pub(crate) fn decode(record: Record, scratch_bytes: u32) -> Option<Self> {
        let Record { tag, register, operands } = record;
        if !register.is_multiple_of(4) && !matches!(tag, tag::WRITE_BYTE | tag::READ_BYTE) {
            return None;
        }
        Some(match (tag, operands) {
            (tag::WRITE, [value, 0]) => Self::Write { register, value },
            (tag::MODIFY, [value, mask]) if value & !mask == 0 => {
                Self::Modify { register, mask, value }
            }
            (tag::READ, [0, 0]) => Self::Read { register },
            (tag::WRITE_BYTE, [value, 0]) => {
                Self::WriteByte { register, value: value.try_into().ok()? }
            }
            (tag::READ_BYTE, [0, 0]) => Self::ReadByte { register },
            (tag::POLL_EQUAL, [value, mask]) if value & !mask == 0 => {
                Self::Poll { register, until: Condition::Equal { mask, value } }
            }
            (tag::POLL_ANY_SET, [0, mask @ 1..=u32::MAX]) => {
                Self::Poll { register, until: Condition::AnySet { mask } }
            }
            (tag::SETTLE, [value, mask]) if value & !mask == 0 => {
                Self::Settle { register, mask, value }
            }
            (tag::DELAY, [microseconds @ ..=MAX_DELAY_US, 0]) => Self::Delay { microseconds },
            (tag::WRITE_SCRATCH, [offset, unit @ 1..=u32::MAX]) if offset < scratch_bytes => {
                Self::WriteScratch { register, offset, unit }
            }
            (tag::WRITE_FLUSH_PAGE, [0, 0]) => Self::WriteFlushPage { register },
            _ => return None,
        })
    }
}
