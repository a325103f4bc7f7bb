//! The backend's side of the handshake.
//!
//! Threat: the frontend publishes any state in any order, or vanishes. Every pair has an answer.

use crate::State;

/// How far a backend has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    /// It holds nothing for the frontend.
    Closed,
    /// It has made its offer.
    Offered,
    /// It has the frontend's ring.
    Connected,
}

/// What a backend must do. If that fails, it closes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    /// Set resources aside and publish the offer.
    Offer,
    /// Map the ring and bind the event channel.
    Connect,
    /// Let go of everything.
    Close,
    /// Close, then offer afresh.
    Restart,
}

impl Phase {
    /// The state to publish.
    pub fn state(self) -> State {
        match self {
            Self::Closed => State::Closed,
            Self::Offered => State::InitWait,
            Self::Connected => State::Connected,
        }
    }

    /// What to do now that the frontend has written its state.
    pub fn on_frontend(self, frontend: State) -> Option<Action> {
        use State::*;
        match (self, frontend) {
            (Self::Closed, Initialising) => Some(Action::Offer),
            (Self::Offered, Initialised) => Some(Action::Connect),
            (Self::Connected, Initialising) => Some(Action::Restart),
            (Self::Closed, _)
            | (Self::Offered, Initialising)
            | (Self::Connected, Initialised | Connected) => None,
            (Self::Offered, Connected)
            | (_, Reconfiguring | Reconfigured)
            | (Self::Offered | Self::Connected, Unknown | InitWait | Closing | Closed) => {
                Some(Action::Close)
            }
        }
    }
}
