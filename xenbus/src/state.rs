//! The states that each end of a xenbus device publishes in its `state` key.

use core::fmt::{self, Display};

use crate::{Client, Error, Transport};

/// One end's progress through a connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    /// The key is gone, unreadable or nonsense.
    Unknown = 0,
    /// Starting.
    Initialising = 1,
    /// The backend waits for the frontend's details.
    InitWait = 2,
    /// The frontend has published its details.
    Initialised = 3,
    /// The rings are live.
    Connected = 4,
    /// This end wants to stop.
    Closing = 5,
    /// This end has let go of everything shared.
    Closed = 6,
    /// A part of the device is being added or removed.
    Reconfiguring = 7,
    /// The backend has done so.
    Reconfigured = 8,
}

impl State {
    /// Reads the state of the end whose keys are in `directory`.
    ///
    /// Whatever that end can do to its key gives a state; only xenstored's own failure is an error.
    pub fn read(
        store: &mut Client<impl Transport>,
        directory: impl Display,
    ) -> Result<Self, Error> {
        match store.read(format_args!("{directory}/state")) {
            Ok("1") => Ok(Self::Initialising),
            Ok("2") => Ok(Self::InitWait),
            Ok("3") => Ok(Self::Initialised),
            Ok("4") => Ok(Self::Connected),
            Ok("5") => Ok(Self::Closing),
            Ok("6") => Ok(Self::Closed),
            Ok("7") => Ok(Self::Reconfiguring),
            Ok("8") => Ok(Self::Reconfigured),
            Err(error @ (Error::TimedOut | Error::Corrupt)) => Err(error),
            Ok(_) | Err(_) => Ok(Self::Unknown),
        }
    }

    /// Publishes this as the state of the end whose keys are in `directory`.
    pub fn write(
        self,
        store: &mut Client<impl Transport>,
        directory: impl Display,
    ) -> Result<(), Error> {
        store.write(format_args!("{directory}/state"), self)
    }
}

impl Display for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        (*self as u8).fmt(f)
    }
}
