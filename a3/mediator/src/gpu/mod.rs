//! The real GPU.
//!
//! Every wait here has a deadline. When one passes, the GPU is marked stuck: later operations
//! return at once, reads give zeros, and the mediator initialises it again at the end of the turn.
//! So callers have no errors to handle, and their bookkeeping is never left half done.

mod copier;
mod errors;
mod fifo;
mod interrupts;
pub mod layout;
mod slots;
mod start;
mod window;

use gxen_gf100::reg::{bus, tlb};
use gxen_profile::Profile;

pub use self::copier::INBOX_BYTES;
pub use self::errors::EngineError;
pub use self::fifo::{Progress, RealId};
pub use self::interrupts::{Culprit, Trouble};
use self::layout::VramAddr;
pub use self::slots::slice_tables;
use crate::Platform;

/// How long the GPU may take over anything that no guest can delay.
const DEADLINE_NS: u64 = 5_000_000_000;
/// A wait looks at least this often, however long A3 itself was kept from running.
const MIN_POLLS: u32 = 8;

/// What A3 remembers about the GPU.
pub struct Gpu {
    pub profile: Profile<'static>,
    /// What did not finish, if the GPU has stopped answering.
    pub stuck: Option<&'static str>,
    pub engine_resets: u64,
    window: Option<u32>,
    copier: copier::Copier,
    pub channels: fifo::Channels,
}

/// The GPU together with the way to reach it.
pub struct Device<'a, P> {
    pub gpu: &'a mut Gpu,
    pub platform: &'a mut P,
}

impl Gpu {
    pub fn new(profile: Profile<'static>) -> Self {
        Self {
            profile,
            stuck: None,
            engine_resets: 0,
            window: None,
            copier: copier::Copier::default(),
            channels: fifo::Channels::new(),
        }
    }

    pub fn on<'a, P: Platform>(&'a mut self, platform: &'a mut P) -> Device<'a, P> {
        Device { gpu: self, platform }
    }
}

impl<P: Platform> Device<'_, P> {
    pub fn now(&self) -> u64 {
        self.platform.now()
    }

    fn fail(&mut self, what: &'static str) {
        self.gpu.stuck.get_or_insert(what);
    }

    /// Reads a register that never holds all ones on a GPU that works.
    fn status(&mut self, offset: u32) -> u32 {
        if self.gpu.stuck.is_some() {
            return 0;
        }
        let value = self.platform.read(offset);
        if value == !0 {
            self.fail("registers read as all ones");
            return 0;
        }
        value
    }

    fn set(&mut self, offset: u32, value: u32) {
        if self.gpu.stuck.is_none() {
            self.platform.write(offset, value);
        }
    }

    /// Polls for up to `patience` nanoseconds.
    fn poll(&mut self, patience: u64, mut done: impl FnMut(&mut Self) -> bool) -> bool {
        let (deadline, mut polls) = (self.now().saturating_add(patience), 0u32);
        while self.gpu.stuck.is_none() {
            let late = polls >= MIN_POLLS && self.now() >= deadline;
            if done(self) {
                return true;
            } else if late {
                break;
            }
            polls = polls.saturating_add(1);
            self.platform.relax();
        }
        false
    }

    fn wait(&mut self, what: &'static str, done: impl FnMut(&mut Self) -> bool) {
        if !self.poll(DEADLINE_NS, done) {
            self.fail(what);
        }
    }

    /// Makes all that any CPU has written through the apertures visible to the GPU's engines.
    pub fn flush_apertures(&mut self) {
        self.set(bus::FLUSH, 1);
        self.wait("BAR flush", |dev| dev.status(bus::FLUSH) & bus::FLUSH_BUSY == 0);
    }

    /// Finishes queued copies, then drops what the TLB holds of this directory.
    pub fn flush_tlb(&mut self, directory: VramAddr) {
        self.finish();
        let bar = [layout::BAR1.directory, layout::BAR3.directory].contains(&directory);
        self.invalidate(Some(directory), if bar { tlb::BAR_ONLY } else { 0 });
    }

    fn invalidate(&mut self, directory: Option<VramAddr>, scope: u32) {
        self.wait("TLB flush", |dev| dev.status(tlb::STATUS) & tlb::ROOM != 0);
        if let Some(directory) = directory {
            self.set(tlb::DIRECTORY, (directory.0 >> 8) as u32);
        }
        self.set(tlb::FLUSH, tlb::TRIGGER | tlb::ALL_PAGES | scope);
        self.wait("TLB flush", |dev| dev.status(tlb::STATUS) & tlb::DONE != 0);
    }
}
