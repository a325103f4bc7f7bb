//! The end of a guest's channels: unbound by their driver, or killed for a fault or a hang.
//!
//! Invariant: a channel is off the GPU before its memory is freed.

use std::vec::Vec;

use gxen_gf100::fault;
use gxen_protocol::{Event, Reason};

use super::Guest;
use crate::Platform;
use crate::gpu::Device;

impl Guest {
    /// Kills the channels that have stood still for too long, and holds the guest back. True if there were any.
    pub fn watchdog(&mut self, dev: &mut Device<'_, impl Platform>) -> bool {
        let timeout_ms = self.orders.timeout_ms;
        let limit = timeout_ms.saturating_mul(1_000_000);
        let hung = self.channels.iter().filter(|(_, it)| limit != 0 && it.stalled >= limit);
        let hung: Vec<u8> = hung.map(|(number, _)| *number).collect();
        for &number in &hung {
            let what = format_args!("no progress in {timeout_ms} ms");
            self.report_channel(dev.platform, number, Reason::Hang, what);
            self.kill(dev, number);
        }
        if !hung.is_empty() {
            self.account.strike(dev.now());
        }
        !hung.is_empty()
    }

    /// Ends a channel, and shows the guest a fault that its driver recovers from.
    /// True if the engine had to be reset.
    pub(super) fn kill(&mut self, dev: &mut Device<'_, impl Platform>, channel: u8) -> bool {
        self.fault(dev, channel, (fault::unit::KILL, fault::NO_CHANNEL, 0))
    }

    pub(super) fn fault(
        &mut self,
        dev: &mut Device<'_, impl Platform>,
        channel: u8,
        what: (u8, u16, u64),
    ) -> bool {
        let (unit, info, address) = what;
        let forced = self.unbind(dev, channel, false);
        self.memory.begin_release();
        self.killed |= 1 << channel;
        self.outbox.faults.push(Event::Fault { channel, unit, info, address });
        forced
    }

    /// Ends a channel and frees what it held, except its state if that is to be kept and is whole.
    /// True if the engine had to be reset.
    pub(super) fn unbind(
        &mut self,
        dev: &mut Device<'_, impl Platform>,
        number: u8,
        keep: bool,
    ) -> bool {
        let Some(channel) = self.channels.remove(&number) else { return false };
        let forced = dev.evict(channel.memory.instance);
        self.memory.leave(dev, channel.space);
        if keep && !forced {
            channel.park(dev, &mut self.parked);
        } else {
            self.memory.arena.give_channel(channel.memory);
        }
        self.note_finished();
        forced
    }

    /// Ends every channel, with a fault for each if `tell`. True if the engine had to be reset.
    pub(super) fn unbind_all(&mut self, dev: &mut Device<'_, impl Platform>, tell: bool) -> bool {
        let resets = dev.gpu.engine_resets;
        self.unlist(dev);
        if tell {
            self.parked.clear(&mut self.memory.arena);
        }
        while let Some(&number) = self.channels.keys().next() {
            if tell {
                self.kill(dev, number);
            } else {
                self.unbind(dev, number, false);
            }
        }
        dev.gpu.engine_resets != resets
    }
}
