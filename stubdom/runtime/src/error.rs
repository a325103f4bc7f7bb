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
            Self::Hypercall(action, errno) => {
                write!(f, "Xen refused to {action} (errno {errno}){}", errno_cause(*errno))
            }
            Self::Grant(status) => {
                write!(f, "Xen refused a grant (status {status}){}", grant_cause(*status))
            }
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

/// What the commonest of Xen's error numbers mean, as the end of a message.
fn errno_cause(errno: i32) -> &'static str {
    match errno {
        1 | 13 => ": permission denied",
        3 => ": no such domain",
        12 => ": Xen is out of memory",
        22 => ": invalid argument",
        28 => ": a limit of the domain is reached",
        38 | 95 => ": this Xen does not support that",
        _ => "",
    }
}

/// The same for a `GNTST_` status.
fn grant_cause(status: i16) -> &'static str {
    match status {
        -2 => ": no such domain",
        -3 => ": no such grant",
        -8 => ": permission denied",
        -13 => ": too many are mapped; raise max_maptrack_frames",
        _ => "",
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_refusal_names_its_cause_if_that_is_known() {
        let message = Error::Hypercall("bind an event channel", 3).to_string();
        assert_eq!(message, "Xen refused to bind an event channel (errno 3): no such domain");
        assert_eq!(Error::Grant(-3).to_string(), "Xen refused a grant (status -3): no such grant");
        assert_eq!(Error::Grant(-99).to_string(), "Xen refused a grant (status -99)");
    }
}
