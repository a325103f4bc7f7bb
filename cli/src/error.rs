//! What failed, what to do next, and the exit code.

use std::fmt::{self, Display};
use std::io;
use std::path::Path;

/// The result of anything that the operator can ask for.
pub type Result<T> = std::result::Result<T, Error>;

/// The class of a failure. Its value is the exit code; 2 is a wrong command line.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// The operation was tried and failed.
    Failed = 1,
    /// A file or a setting is wrong.
    Invalid = 3,
    /// Something that the command needs is missing: Xen, root, a profile or a running A3.
    Unavailable = 4,
    /// No GPU has room for the guest.
    NoRoom = 5,
    /// No such guest or GPU.
    NotFound = 6,
    /// The name is taken, or the thing is in use.
    Conflict = 7,
}

/// A failure, worded for the operator.
#[derive(Debug)]
pub struct Error {
    /// Decides the exit code.
    pub kind: Kind,
    /// What failed.
    pub what: String,
    /// What to do next.
    pub advice: String,
}

impl Error {
    /// A failure of any class.
    pub fn new(kind: Kind, what: impl Display, advice: impl Display) -> Self {
        Self { kind, what: what.to_string(), advice: advice.to_string() }
    }

    /// An operation that was tried and failed.
    pub fn failed(what: impl Display, advice: impl Display) -> Self {
        Self::new(Kind::Failed, what, advice)
    }

    /// A failure to `verb` one of `gxen`'s own files.
    pub fn file(verb: &str, path: &Path, error: &io::Error) -> Self {
        let what = format!("cannot {verb} {}: {error}", path.display());
        match error.kind() {
            io::ErrorKind::PermissionDenied => {
                Self::new(Kind::Unavailable, what, "run this as root")
            }
            _ => Self::failed(what, "check that its file system is writable and has room"),
        }
    }
}

impl Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}\n  help: {}", self.what, self.advice)
    }
}

impl std::error::Error for Error {}
