//! Makes board profiles: records stock nouveau's start, and distils what A3 must repeat.
//!
//! [`provision`] runs in dom0 and boots a trusted guest, whose init is [`guest::main`].
//! The guest records, calls [`distil::distil`], and sends the profile back over its console.
//! `docs/profile.md` describes the whole path.
#![deny(unsafe_code)]

mod error;
pub mod guest;
mod host;
mod pci;
mod report;
#[allow(unsafe_code)]
mod sys;

pub use error::Error;
pub use gxen_distil as distil;
pub use host::{Request, provision};

/// The argument with which the running program is started as the trusted guest's init.
/// It must then call [`guest::main`].
pub const GUEST_COMMAND: &str = "provision-guest";

/// The folder in the guest that holds its kernel modules, whose names sort in loading order.
const GUEST_MODULES: &str = "/modules";
