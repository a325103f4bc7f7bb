//! Why a machine or a guest could not be made.

use std::fmt;

use gxen_mediator::TransferError;

use crate::driver;

/// A failure of the machine, or a refusal by A3.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Error {
    /// The board profile could not be recorded or read.
    Profile(String),
    /// A3 could not bring the GPU up.
    Start(String),
    /// A3 is not running.
    NoA3,
    /// A3 refused the guest.
    Refused(String),
    /// Xen has no room for a domain with this much RAM.
    NoRam(u64),
    /// A3 would not export or import a guest's state.
    Transfer(TransferError),
    /// A guest's driver failed.
    Driver(driver::Error),
}

impl From<driver::Error> for Error {
    fn from(error: driver::Error) -> Self {
        Self::Driver(error)
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Profile(why) => write!(f, "no usable board profile: {why}"),
            Self::Start(why) => write!(f, "A3 did not start: {why}"),
            Self::NoA3 => f.write_str("A3 is not running"),
            Self::Refused(why) => write!(f, "A3 refused the guest: {why}"),
            Self::NoRam(bytes) => write!(f, "no room for a domain with {bytes} bytes of RAM"),
            Self::Transfer(why) => write!(f, "A3 cannot carry the virtual GPU: {why}"),
            Self::Driver(error) => write!(f, "a guest's driver failed: {error}"),
        }
    }
}

impl std::error::Error for Error {}
