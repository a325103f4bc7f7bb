//! Why a recording gives no profile.

use std::fmt;

/// What is wrong with a recording.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Error {
    /// The board is not a GF100.
    Chip {
        /// Its register 0.
        id: u32,
    },
    /// The driver never did this.
    Missing(&'static str),
    /// The channel's page tables do not map this part of its context to VRAM.
    Unmapped {
        /// The virtual address.
        address: u64,
    },
    /// The board or the result fails the profile's own checks.
    Profile(gxen_profile::Error),
}

impl From<gxen_profile::Error> for Error {
    fn from(error: gxen_profile::Error) -> Self {
        Self::Profile(error)
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Chip { id } => write!(f, "the GPU is not a GF100: its chip is {id:08x}"),
            Self::Missing(what) => write!(f, "the recording lacks {what}"),
            Self::Unmapped { address } => {
                write!(f, "the recorded channel's context is not in VRAM at {address:#x}")
            }
            Self::Profile(error) => write!(f, "the recording gives no valid profile: {error}"),
        }
    }
}

impl std::error::Error for Error {}
