//! What can go wrong between an image and Xen or dom0.

use core::fmt;

/// Why a service of the runtime failed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Error {
    /// Xen refused to do this, with this error number.
    Hypercall(&'static str, i32),
    /// Xen refused a grant operation, with this `GNTST_` status.
    Grant(i16),
    /// One of this domain's grants could not be changed.
    GrantEntry(gxen_grant::table::Error),
    /// A xenstore request failed.
    Store(gxen_xenbus::Error),
    /// The domain has run out of this.
    Exhausted(&'static str),
    /// The PCI device or its backend is not as it must be.
    Pci(&'static str),
    /// The PCI backend refused an operation, with this `XEN_PCI_ERR_` status.
    PciBackend(&'static str, i32),
}

impl From<gxen_xenbus::Error> for Error {
    fn from(error: gxen_xenbus::Error) -> Self {
        Self::Store(error)
    }
}

impl From<gxen_grant::table::Error> for Error {
    fn from(error: gxen_grant::table::Error) -> Self {
        Self::GrantEntry(error)
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Hypercall(action, errno) => write!(f, "Xen refused to {action} (errno {errno})"),
            Self::Grant(status) => write!(f, "Xen refused a grant (status {status})"),
            Self::GrantEntry(error) => error.fmt(f),
            Self::Store(error) => write!(f, "xenstore: {error}"),
            Self::Exhausted(what) => write!(f, "the domain has run out of {what}"),
            Self::Pci(problem) => f.write_str(problem),
            Self::PciBackend(action, status) => {
                write!(f, "pciback refused to {action} (status {status})")
            }
        }
    }
}

impl core::error::Error for Error {}
