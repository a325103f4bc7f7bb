//! Why provisioning failed, and what the operator can do about it.

use std::path::PathBuf;
use std::time::Duration;
use std::{fmt, io};

/// A failure to provision. An earlier profile is left as it was.
#[derive(Debug)]
#[allow(missing_docs, reason = "each variant's comment covers its fields")]
pub enum Error {
    /// The host has no PCI device at this address.
    NoDevice { bdf: String },
    /// The device is not an NVIDIA display controller.
    NotAGpu { bdf: String },
    /// The device is not bound to pciback.
    NotAssignable { bdf: String },
    /// Another run is recording this device.
    Busy { bdf: String },
    /// The kernel image is not where it should be.
    NoKernel { path: PathBuf },
    /// This folder of kernel modules has no nouveau.
    NoNouveau { path: PathBuf },
    /// A file could not be read or written, or a program not started.
    Io { action: String, source: io::Error },
    /// An `xl` command failed, and said this.
    Xl { command: &'static str, output: String },
    /// The guest gave up, for this reason. `log` is the end of its console.
    Guest { reason: String, log: String },
    /// The guest took longer than this.
    Timeout { limit: Duration, log: String },
    /// What the guest sent is not a valid profile.
    Profile(gxen_profile::Error),
    /// A signal asked us to stop.
    Interrupted,
}

impl Error {
    /// What to do next.
    pub fn advice(&self) -> String {
        match self {
            Self::NoDevice { .. } | Self::NotAGpu { .. } => {
                "find the GPU's address with `lspci -D -d 10de:`".into()
            }
            Self::NotAssignable { bdf } => format!("run `xl pci-assignable-add {bdf}`"),
            Self::Busy { .. } => "wait for it to finish".into(),
            Self::NoKernel { .. } | Self::NoNouveau { .. } => {
                "name a kernel and its modules with --kernel and --modules".into()
            }
            Self::Io { .. } => "run this as root in dom0, and check for free space".into(),
            Self::Xl { .. } => {
                "check that Xen can run HVM guests and that no domain holds the GPU".into()
            }
            Self::Guest { .. } => {
                "check that this kernel's nouveau drives the GPU, and that it has mmiotrace".into()
            }
            Self::Timeout { .. } => "allow more time with --timeout".into(),
            Self::Profile(_) | Self::Interrupted => "run the command again".into(),
        }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NoDevice { bdf } => write!(f, "there is no PCI device at {bdf}"),
            Self::NotAGpu { bdf } => write!(f, "the device at {bdf} is not an NVIDIA GPU"),
            Self::NotAssignable { bdf } => write!(f, "the GPU at {bdf} is not bound to pciback"),
            Self::Busy { bdf } => write!(f, "another `gxen provision` is recording {bdf}"),
            Self::NoKernel { path } => write!(f, "there is no kernel at {}", path.display()),
            Self::NoNouveau { path } => write!(f, "{} lists no nouveau module", path.display()),
            Self::Io { action, source } => write!(f, "cannot {action}: {source}"),
            Self::Xl { command, output } => write!(f, "`xl {command}` failed: {output}"),
            Self::Guest { reason, log } => write!(f, "the trusted guest failed: {reason}{log}"),
            Self::Timeout { limit, log } => {
                write!(f, "the trusted guest did not finish in {} s{log}", limit.as_secs())
            }
            Self::Profile(error) => write!(f, "the trusted guest's result is unusable: {error}"),
            Self::Interrupted => write!(f, "interrupted; no profile was written"),
        }
    }
}

impl std::error::Error for Error {}

/// Says what was being done when an I/O error came.
pub(crate) trait Doing<T> {
    fn doing(self, action: impl fmt::Display) -> Result<T, Error>;
}

impl<T> Doing<T> for io::Result<T> {
    fn doing(self, action: impl fmt::Display) -> Result<T, Error> {
        self.map_err(|source| Error::Io { action: action.to_string(), source })
    }
}
