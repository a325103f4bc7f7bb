//! Requests that would set work going, held until the pages which it may use are mapped. The
//! guest's other requests pass them, so that it is not kept waiting too.
//!
//! Invariant: one doorbell waits for each channel at most, and nothing ends a channel before it.

use std::collections::BTreeMap;

use gxen_protocol::Request;

/// A request, and whether its sender waits for a reply.
type Asked = (Request, bool);

#[derive(Default)]
pub struct Held {
    /// Each channel's last GP_PUT.
    doorbells: BTreeMap<u8, u32>,
    /// The channels to start, which have work from before they were stopped: a bit for each.
    starts: u128,
    /// A request that cannot pass them.
    behind: Option<Asked>,
}

impl Held {
    /// Holds a doorbell. True if it takes the place of an earlier one.
    pub fn hold(&mut self, channel: u8, put: u32) -> bool {
        self.doorbells.insert(channel, put).is_some()
    }

    /// Holds the start of a channel, or forgets it.
    pub fn hold_start(&mut self, channel: u8, held: bool) {
        self.starts = self.starts & !(1 << channel) | u128::from(held) << channel;
    }

    /// Returns a request that may pass, and keeps one that may not.
    pub fn admit(&mut self, asked: Asked) -> Option<Asked> {
        let must_wait = match asked.0 {
            Request::Bind { channel, .. } | Request::Unbind { channel } => {
                self.hold_start(channel, false);
                self.doorbells.contains_key(&channel)
            }
            Request::ResetChannels => !self.doorbells.is_empty(),
            _ => false,
        };
        self.behind = must_wait.then_some(asked);
        (!must_wait).then_some(asked)
    }

    pub fn is_empty(&self) -> bool {
        self.doorbells.is_empty() && self.starts == 0
    }

    /// Whether no further request may be taken.
    pub fn bars_the_ring(&self) -> bool {
        self.behind.is_some()
    }

    /// Gives up the next of all that it holds.
    pub fn release(&mut self) -> Option<Asked> {
        if self.starts != 0 {
            let channel = self.starts.trailing_zeros() as u8;
            self.hold_start(channel, false);
            return Some((Request::Run { channel, runnable: true }, false));
        }
        let doorbell = |(channel, put)| (Request::Doorbell { channel, put }, false);
        self.doorbells.pop_first().map(doorbell).or_else(|| self.behind.take())
    }
}
