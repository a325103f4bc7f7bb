//! Why a profile was refused, or its replay failed.

use core::fmt;

use crate::{Board, Section, VERSION};

/// A fault of the file, of its match with the board, or of the board.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "each variant's comment covers its fields")]
pub enum Error {
    /// The file does not start as a profile does.
    NotAProfile,
    /// The file has a format that this release does not read.
    Version { found: u32 },
    /// The file has fewer bytes than it needs.
    Truncated { found: usize, needed: usize },
    /// The contents do not match their checksum.
    Checksum { stored: u32, computed: u32 },
    /// The named header field is out of range.
    Field(&'static str),
    /// A step or list entry, counted from 0, is malformed.
    Record { section: Section, index: usize },
    /// The profile was recorded on another chip.
    OtherChip { recorded: u32, found: u32 },
    /// The profile was recorded with another VBIOS; these are the checksums.
    OtherVbios { recorded: u32, found: u32 },
    /// The profile was recorded with other unit counts or memory size.
    OtherUnits { recorded: Board, found: Board },
    /// The board's ROM holds no VBIOS; this is its first word.
    NoVbios { found: u32 },
    /// Registers read as all ones.
    NoAnswer,
    /// A register still had this value when its deadline passed.
    Timeout { section: Section, index: usize, register: u32, value: u32 },
    /// This address is misaligned, or too high for its register.
    Placement { address: u64 },
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const DAMAGED: &str = "the profile is damaged";
        const OTHER: &str = "the profile is for another board";
        match *self {
            Self::NotAProfile => write!(f, "the file is not a board profile"),
            Self::Version { found } => {
                write!(f, "the profile has format {found}, and this release reads format {VERSION}")
            }
            Self::Truncated { found, needed } => {
                write!(f, "the profile is truncated: it has {found} of {needed} bytes")
            }
            Self::Checksum { stored, computed } => {
                write!(f, "{DAMAGED}: its checksum is {computed:08x} and should be {stored:08x}")
            }
            Self::Field(name) => write!(f, "{DAMAGED}: its {name} is out of range"),
            Self::Record { section, index } => {
                write!(f, "{DAMAGED}: record {index} of its {section} section is malformed")
            }
            Self::OtherChip { recorded, found } => {
                write!(f, "{OTHER}: its chip is {recorded:08x}, and this one is {found:08x}")
            }
            Self::OtherVbios { recorded, found } => write!(
                f,
                "{OTHER}: its VBIOS has checksum {recorded:08x}, and this one has {found:08x}"
            ),
            Self::OtherUnits { recorded, found } => {
                write!(f, "{OTHER}: it has {recorded}, and this one has {found}")
            }
            Self::NoVbios { found } => {
                write!(f, "the board's ROM holds no VBIOS: it starts with {found:08x}")
            }
            Self::NoAnswer => write!(f, "the GPU does not answer: its registers read as all ones"),
            Self::Timeout { section, index, register, value } => write!(
                f,
                "the GPU is stuck at step {index} of the profile's {section} section: \
                 register {register:#x} stays at {value:#x}"
            ),
            Self::Placement { address } => {
                write!(f, "the profile's buffers cannot be placed at {address:#x}")
            }
        }
    }
}

impl core::error::Error for Error {}
