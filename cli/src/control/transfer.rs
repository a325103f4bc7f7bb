//! Takes a suspended guest's state out of A3, and puts it back, as `docs/protocol.md` describes.
//!
//! Invariant: no device model can read or write either key. The caller holds the lock, so there
//! is one transfer at a time.

use std::time::Duration;

use gxen_protocol::keys;
use gxen_protocol::transfer::{Answer, Order, PIECE_BYTES, Piece};

use super::link::Link;
use super::{Host, key_of};
use crate::error::{Error, Result};
use crate::text::printable;
use crate::xen::{Edit, Uuid};

const PIECE_LIMIT: Duration = Duration::from_secs(60);
/// Far above what a guest's channels can hold, so that a faulty A3 cannot fill dom0's memory.
const MAX_STATE_BYTES: usize = 256 << 20;
const ADVICE: &str = "see `gxen list` and A3's console log in /var/log/xen/console";

impl Host {
    /// The state of a suspended guest's channels.
    pub(super) fn export(&mut self, link: Link) -> Result<Vec<u8>> {
        self.transfer(link, |host| {
            let mut state = Vec::new();
            while state.len() <= MAX_STATE_BYTES {
                match host.exchange(link, state.len(), None)? {
                    piece if piece.is_empty() => return Ok(state),
                    piece => state.extend(piece),
                }
            }
            Err(Error::failed("A3 gave more state than a guest can have", ADVICE))
        })
    }

    /// Gives that state to a guest that has yet to run.
    pub(super) fn import(&mut self, link: Link, state: &[u8]) -> Result<()> {
        self.transfer(link, |host| {
            let mut offset = 0;
            loop {
                let piece = Piece::first(&state[offset..]);
                host.exchange(link, offset, Some(piece))?;
                if piece.bytes().is_empty() {
                    return Ok(());
                }
                offset += piece.bytes().len();
            }
        })
    }

    /// Runs the exchanges, and leaves no piece behind in xenstore.
    fn transfer<T>(&mut self, link: Link, run: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let result = run(self);
        let removed = self.store.commit(&link.end_transfer());
        result.and_then(|value| removed.map(|()| value))
    }

    /// Gives A3 one order, and returns the bytes of its answer.
    fn exchange(&mut self, link: Link, offset: usize, piece: Option<Piece<'_>>) -> Result<Vec<u8>> {
        let serial = Uuid::random().0 as u64;
        let order = Order { serial, model: link.model, offset: offset as u64, piece };
        let write = Edit::Write(key_of(link.a3, keys::TRANSFER), order.to_string().into());
        self.store.commit(&[Edit::Require(link.orders()), write])?;

        let paths = [key_of(link.a3, keys::TRANSFERRED)];
        let answer = self.wait_for(&paths, PIECE_LIMIT, |host| {
            let (text, buffer) = (host.text(&paths[0])?.unwrap_or_default(), &mut [0; PIECE_BYTES]);
            match Answer::parse(&text, buffer).filter(|answer| answer.serial == serial) {
                Some(Answer { result: Ok(piece), .. }) => Ok(Some(piece.bytes().to_vec())),
                Some(Answer { result: Err(why), .. }) => {
                    let what = format!("A3 cannot carry the virtual GPU: {}", printable(why));
                    Err(Error::failed(what, ADVICE))
                }
                None if host.is_alive(link.a3)? => Ok(None),
                None => Err(Error::failed("A3 stopped", ADVICE)),
            }
        })?;
        answer.ok_or_else(|| Error::failed("A3 does not answer", ADVICE))
    }
}

impl Link {
    /// The edits that remove the last order and its answer.
    pub fn end_transfer(self) -> [Edit; 2] {
        [keys::TRANSFER, keys::TRANSFERRED].map(|key| Edit::Remove(key_of(self.a3, key)))
    }
}
