//! The frontend's side of the handshake. It outlives its backend, and waits for the next.

use crate::State;

/// How far a frontend has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    /// It waits for an offer.
    Waiting,
    /// It has published its ring.
    Shared,
    /// The ring is live.
    Connected,
}

/// What a frontend must do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    /// Read the offer, and publish a cleared ring and a new event channel.
    Share,
    /// Start to use the ring.
    Start,
    /// Give up the ring and wait again.
    Reset,
}

impl Phase {
    /// The state to publish.
    pub fn state(self) -> State {
        match self {
            Self::Waiting => State::Initialising,
            Self::Shared => State::Initialised,
            Self::Connected => State::Connected,
        }
    }

    /// What to do when the backend is in this state.
    pub fn on_backend(self, backend: State) -> Option<Action> {
        use State::*;
        match (self, backend) {
            (Self::Waiting, InitWait) => Some(Action::Share),
            (Self::Shared, Connected) => Some(Action::Start),
            (Self::Waiting, _) | (Self::Shared, InitWait) | (Self::Connected, Connected) => None,
            (Self::Connected, InitWait)
            | (_, Reconfiguring | Reconfigured)
            | (_, Unknown | Initialising | Initialised | Closing | Closed) => Some(Action::Reset),
        }
    }
}
