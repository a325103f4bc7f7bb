//! What the driver reports.

use std::fmt;

use super::Place;

/// The result of a call to the driver.
pub type Result<T> = std::result::Result<T, Error>;

/// Something that the GPU reported in an interrupt.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "each variant describes its fields")]
pub enum Fault {
    /// An MMU `unit` could not translate `address`; the low four bits of `info` say why.
    Mmu { channel: Option<u8>, unit: u32, info: u32, address: u64 },
    /// A PBDMA stopped with this `status`.
    Pushbuffer { channel: u8, status: u32 },
    /// PGRAPH skipped a `method`, or trapped; then that and its `data` are 0.
    Method { status: u32, method: u32, data: u32 },
}

/// Why the driver could not do as asked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "each variant describes its fields")]
pub enum Error {
    /// Register 0 held `id`, which is no GF100.
    NoDevice { id: u32 },
    /// There is no free run of `bytes` in `place`.
    NoMemory { place: Place, bytes: u64 },
    /// All 128 channels are open.
    NoChannel,
    /// A poll of `register` never ended.
    Stuck { register: u32 },
    /// The channel's ring or pushbuffer has no room. Wait for a fence, or submit less at once.
    Full,
    /// A fence was not signalled in time.
    Timeout,
    /// The channel was killed for this fault.
    Killed(Fault),
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Mmu { unit, info, address, .. } => {
                write!(f, "MMU fault {info:#x} of unit {unit} at {address:#x}")
            }
            Self::Pushbuffer { status, .. } => write!(f, "PBDMA error {status:#x}"),
            Self::Method { status, method, data } => {
                write!(f, "PGRAPH error {status:#x} in method {method:#x} with data {data:#x}")
            }
        }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NoDevice { id } => write!(f, "the GPU's identity is {id:#x}, not a GF100's"),
            Self::NoMemory { place, bytes } => {
                let memory = if *place == Place::Ram { "RAM" } else { "VRAM" };
                write!(f, "{memory} has no room for {bytes} more bytes")
            }
            Self::NoChannel => f.write_str("every channel is in use"),
            Self::Stuck { register } => write!(f, "register {register:#x} never became ready"),
            Self::Full => f.write_str("the channel has no room for these commands"),
            Self::Timeout => f.write_str("a fence was not signalled in time"),
            Self::Killed(fault) => write!(f, "the channel was killed: {fault}"),
        }
    }
}

impl std::error::Error for Error {}
