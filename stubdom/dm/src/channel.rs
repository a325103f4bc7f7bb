//! One link to A3: the ring, and the event channel beside it.

use core::sync::atomic::AtomicU32;

use gxen_grant::ring::{LINK_PAGES, Link, PushError};
use gxen_protocol::Raw;
use gxen_stubdom::event::Port;
use gxen_stubdom::time::{self, MILLISECOND};
use gxen_stubdom::{DomainId, Error, SharedPages, grant};
use gxen_vgpu::Lost;

/// How long one wait for A3 lasts before the link is checked.
const WAIT: u64 = 250 * MILLISECOND;
/// After this many such waits without a sign of life, a minute in all, A3 counts as lost.
const MAX_SILENT_WAITS: u32 = 240;

static RING: SharedPages<LINK_PAGES> = SharedPages::new();

/// One link to A3.
pub struct Channel {
    pub backend: DomainId,
    link: Link<&'static [AtomicU32]>,
    port: Port,
    /// A3 has signalled, and the GPU has yet to be told.
    signalled: bool,
    /// Events were consumed since A3 was last signalled.
    consumed: bool,
    silent_waits: u32,
    /// It is of no more use.
    pub broken: bool,
}

impl Channel {
    /// Offers a cleared ring to `backend`. Returns it with its grants and its port's number.
    pub fn offer(backend: DomainId) -> Result<(Self, [u32; LINK_PAGES], u32), Error> {
        let references = grant::share(&RING, backend, grant::FIRST_REFERENCE)?;
        let (link, port) = (Link::frontend(RING.words()), Port::offer(backend)?);
        port.set_masked(true);
        let (number, [signalled, consumed, broken]) = (port.number(), [false; 3]);
        let channel = Self { backend, link, port, signalled, consumed, silent_waits: 0, broken };
        Ok((channel, references, number))
    }

    /// Lets A3's signals wake this domain.
    pub fn listen(&self) {
        self.port.set_masked(false);
    }

    /// Whether A3 has signalled since the last call.
    #[inline]
    pub fn take_signal(&mut self) -> bool {
        core::mem::take(&mut self.signalled) | self.port.take()
    }

    /// Asks Xen whether A3 still holds its end.
    pub fn check(&mut self) {
        self.broken |= !self.port.is_connected();
    }

    pub fn send(&mut self, request: Raw) -> bool {
        let result = self.link.tx.push(request);
        self.broken |= matches!(result, Err(PushError::BadIndex(_)));
        result.is_ok()
    }

    pub fn receive(&mut self) -> Option<Raw> {
        self.link.rx.read().inspect_err(|_| self.broken = true).ok()?
    }

    pub fn consume(&mut self) {
        self.consumed |= self.link.rx.publish();
    }

    /// Signals A3, if it has anything to wake up for.
    pub fn notify(&mut self) {
        if self.link.tx.must_notify() | core::mem::take(&mut self.consumed) {
            self.port.notify();
        }
    }

    pub fn wait(&mut self) -> Result<(), Lost> {
        if self.broken {
            return Err(Lost);
        } else if self.port.wait(time::now() + WAIT) {
            (self.signalled, self.silent_waits) = (true, 0);
        } else {
            self.silent_waits += 1;
            self.broken = self.silent_waits > MAX_SILENT_WAITS || !self.port.is_connected();
        }
        Ok(())
    }
}
