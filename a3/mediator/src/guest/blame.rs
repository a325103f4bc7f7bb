//! What a channel did wrong: who is told, and whether it goes on.
//!
//! After an error that the GPU survives, the guest's driver decides, as it would on its own GPU.
//! The channel is paused until then, so a stream of errors runs at that guest's own pace, and
//! one that nobody answers holds up nobody else.

use std::fmt;

use gxen_gf100::fault;
use gxen_gf100::mmu::{PageSize, Pde, Pte, SPAN};
use gxen_gf100::reg::pbdma;
use gxen_protocol::{Event, Reason};

use super::Guest;
use crate::Platform;
use crate::gpu::{Device, EngineError, Trouble};
use crate::memory::GuestVram;

impl Guest {
    /// Deals with what the GPU has reported of a channel.
    pub fn blame(&mut self, dev: &mut Device<'_, impl Platform>, channel: u8, trouble: Trouble) {
        if !self.channels.contains_key(&channel) {
            return;
        }
        let mut report = |reason, what: fmt::Arguments| {
            self.report_channel(dev.platform, channel, reason, what);
        };
        match trouble {
            Trouble::Page { unit, info, address } => {
                report(Reason::PageFault, format_args!("unit {unit} at {address:#x}, {info:#x}"));
                let info = self.explain(dev, channel, info, address);
                self.fault(dev, channel, (unit, info, address));
            }
            Trouble::Stuck(status) => {
                report(Reason::EngineError, format_args!("PGRAPH is stuck, status {status:#x}"));
                self.kill(dev, channel);
            }
            Trouble::Commands { unit, status, method, data } => {
                // The rest are software methods, which are no fault if the driver knows them.
                let bad = status & pbdma::INTR_FATAL != 0;
                if bad {
                    let what = format_args!("PBDMA status {status:#x}, method {method:#x}");
                    report(Reason::BadChannel, what);
                }
                let event = Event::CommandError { channel, unit, status, method, data };
                if !(self.answers_errors && self.tell(channel, &[], event)) && bad {
                    self.kill(dev, channel);
                }
            }
            Trouble::Engine(error) => {
                report(Reason::EngineError, format_args!("{error}"));
                let EngineError { status, method, data, details } = error;
                let details = if self.answers_errors { details.as_slice() } else { &[] };
                self.tell(channel, details, Event::MethodError { channel, status, method, data });
            }
        }
    }

    /// Queues an error for the guest's driver. False if there was no room.
    fn tell(&mut self, channel: u8, details: &[Event], error: Event) -> bool {
        let queued = self.outbox.add_error(details, error);
        let pause = queued && self.answers_errors;
        self.channels.entry(channel).and_modify(|channel| channel.paused |= pause);
        queued
    }

    /// Reports a channel's trouble, whose cause is the first that this channel had.
    pub(super) fn report_channel(
        &mut self,
        platform: &mut impl Platform,
        number: u8,
        reason: Reason,
        what: fmt::Arguments,
    ) {
        self.report(platform, reason, format_args!("channel {number}: {what}"));
        if let Some(channel) = self.channels.get_mut(&number) {
            self.cause = Some(*channel.first_trouble.get_or_insert(reason));
        }
    }

    /// Returns a fault's info with the reason that the guest's own tables give, where its shadow
    /// lacked the page. If they map it, then A3 refused it, and that is the first cause.
    pub(super) fn explain(
        &mut self,
        dev: &mut Device<'_, impl Platform>,
        number: u8,
        info: u16,
        address: u64,
    ) -> u16 {
        let missing = [fault::NO_TABLE, fault::NO_PAGE].contains(&(info & fault::REASON));
        let Some(channel) = self.channels.get(&number).filter(|_| missing) else { return info };
        match self.walk(dev, channel.space, channel.limit, address) {
            Some(reason) => info & !fault::REASON | reason,
            None => {
                self.cause = self.refusal.or(self.cause);
                info
            }
        }
    }

    /// Why the guest's tables do not map an address; none if they do.
    fn walk(
        &self,
        dev: &mut Device<'_, impl Platform>,
        directory: GuestVram,
        limit: u64,
        address: u64,
    ) -> Option<u16> {
        if address > limit {
            return Some(fault::PAST_LIMIT);
        }
        let mut entry = |at: u64| {
            let bytes = self.memory.backing.slice.read(dev, GuestVram(at), 8);
            bytes.and_then(|bytes| bytes.try_into().ok()).map_or(0, u64::from_le_bytes)
        };
        let tables = Pde(entry(directory.0 + address / SPAN * 8));
        let mut reason = fault::NO_TABLE;
        for size in PageSize::BOTH {
            let Some((table, bytes)) = tables.table(size) else { continue };
            let offset = address % SPAN / size.bytes() * 8;
            if offset >= bytes {
                return Some(fault::TABLE_TOO_SHORT);
            }
            match Pte(entry(table + offset)) {
                page if !page.valid() => reason = fault::NO_PAGE,
                page => return page.uncompressed_kind().is_none().then_some(fault::BAD_KIND),
            }
        }
        Some(reason)
    }
}
