//! Why A3 cannot start, or cannot carry out an order.

use std::fmt;

use gxen_protocol::layout::{MAX_WEIGHT, MIN_VRAM_BYTES};

/// Why the GPU could not be brought up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StartError {
    /// The profile is for another board, or its replay failed.
    Profile(gxen_profile::Error),
    /// The GPU did not finish this in time.
    Stuck(&'static str),
    /// A3's own region, sized for this many guests, leaves them no VRAM.
    TooManyGuests(u32),
    /// The board has more VRAM, or a larger context, than any GF100.
    Oversized,
}

impl fmt::Display for StartError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Profile(error) => error.fmt(f),
            Self::Stuck(what) => write!(f, "the GPU does not answer ({what})"),
            Self::TooManyGuests(guests) => {
                write!(f, "this GPU has too little VRAM for guests={guests}")
            }
            Self::Oversized => {
                f.write_str("the profile's VRAM or context is too large for a GF100")
            }
        }
    }
}

impl core::error::Error for StartError {}

impl From<gxen_profile::Error> for StartError {
    fn from(error: gxen_profile::Error) -> Self {
        Self::Profile(error)
    }
}

/// Why a guest's orders were refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// It asks for more VRAM than is free.
    NoVram {
        /// Bytes asked for.
        wanted: u64,
        /// Bytes free.
        free: u64,
    },
    /// This many bytes are too few, or not a whole number of MiB.
    BadVram(u64),
    /// The weight is out of range.
    BadWeight(u32),
    /// The cap is out of range.
    BadCap(u32),
    /// The slot does not exist, or another guest has it.
    BadSlot(u32),
    /// The grant entries do not fit in 32 bits.
    BadGrants,
    /// A3 already serves this many guests, as many as it was started for.
    Full(u32),
    /// The link is attached already.
    Attached,
    /// The GPU is not answering.
    GpuLost,
    /// A3 cannot get this many more bytes of memory for the guest.
    NoMemory(u64),
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::NoVram { wanted, free } => {
                write!(f, "{} MiB of VRAM asked for, but {} MiB is free", wanted >> 20, free >> 20)
            }
            Self::BadVram(bytes) => write!(
                f,
                "VRAM must be a whole number of MiB, at least {}, not {bytes} bytes",
                MIN_VRAM_BYTES >> 20
            ),
            Self::BadWeight(weight) => write!(f, "weight {weight} is not from 1 to {MAX_WEIGHT}"),
            Self::BadCap(cap) => write!(f, "cap {cap} is not from 1 to 100"),
            Self::BadSlot(slot) => write!(f, "BAR slot {slot} is taken or does not exist"),
            Self::BadGrants => f.write_str("grant_base + grant_count is too large"),
            Self::Full(guests) => write!(f, "A3 was started for {guests} guests, and has them all"),
            Self::NoMemory(bytes) => write!(
                f,
                "A3 needs {} MiB more memory for this guest, and Xen has none or A3's maximum is too low",
                bytes.div_ceil(1 << 20)
            ),
            Self::Attached => f.write_str("this device model is attached already"),
            Self::GpuLost => f.write_str("the GPU is not answering"),
        }
    }
}

impl core::error::Error for Refusal {}

/// Why saved state could not be read or written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TransferError {
    /// No guest has this link.
    NoGuest,
    /// The guest's driver still has channels bound.
    NotSuspended,
    /// The bytes do not follow those before them.
    Offset {
        /// Where the next bytes start.
        expected: u64,
    },
    /// The state has more channels than a guest may.
    TooLong,
    /// The state ends within a channel.
    Incomplete,
    /// The channels have changed since the export began.
    Changed,
    /// The GPU is not answering.
    GpuLost,
}

impl fmt::Display for TransferError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NoGuest => f.write_str("no such guest"),
            Self::NotSuspended => f.write_str("the guest's driver has not suspended its channels"),
            Self::Offset { expected } => write!(f, "the next bytes start at {expected}"),
            Self::TooLong => f.write_str("the state has too many channels"),
            Self::Incomplete => f.write_str("the state ends within a channel"),
            Self::Changed => f.write_str("the guest's channels changed while they were read"),
            Self::GpuLost => Refusal::GpuLost.fmt(f),
        }
    }
}

impl core::error::Error for TransferError {}
