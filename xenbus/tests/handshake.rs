//! The two state machines, against each other and against a peer that has gone.

use gxen_xenbus::{State, backend, frontend};

const BACKENDS: [backend::Phase; 3] =
    [backend::Phase::Closed, backend::Phase::Offered, backend::Phase::Connected];
const FRONTENDS: [frontend::Phase; 3] =
    [frontend::Phase::Waiting, frontend::Phase::Shared, frontend::Phase::Connected];

#[test]
fn the_ends_connect_from_any_pair_of_phases_whoever_moves_first() {
    for (start, first) in
        BACKENDS.into_iter().flat_map(|b| FRONTENDS.map(|f| (b, f))).flat_map(|s| [(s, 0), (s, 1)])
    {
        let (mut back, mut front) = start;
        for turn in first..12 {
            if turn % 2 == 0 {
                back = back.on_frontend(front.state()).map_or(back, |action| match action {
                    backend::Action::Offer | backend::Action::Restart => backend::Phase::Offered,
                    backend::Action::Connect => backend::Phase::Connected,
                    backend::Action::Close => backend::Phase::Closed,
                });
            } else {
                front = front.on_backend(back.state()).map_or(front, |action| match action {
                    frontend::Action::Share => frontend::Phase::Shared,
                    frontend::Action::Start => frontend::Phase::Connected,
                    frontend::Action::Reset => frontend::Phase::Waiting,
                });
            }
        }
        assert_eq!([back.state(), front.state()], [State::Connected; 2], "from {start:?}");
    }
}

#[test]
fn an_end_that_holds_anything_lets_go_when_its_peer_does() {
    for gone in [State::Unknown, State::Closing, State::Closed] {
        let (close, reset) = (Some(backend::Action::Close), Some(frontend::Action::Reset));
        assert_eq!(BACKENDS.map(|phase| phase.on_frontend(gone)), [None, close, close]);
        assert_eq!(FRONTENDS.map(|phase| phase.on_backend(gone)), [None, reset, reset]);
    }
}
