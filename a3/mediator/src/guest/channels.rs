//! A guest's channels as a group: putting them on the GPU, watching them and taking them off.
//! They go together, since they wait on each other's semaphores.

use alloc::vec::Vec;

use gxen_gf100::fault;
use gxen_protocol::{Event, Reason};

use super::{Channel, Guest};
use crate::Platform;
use crate::gpu::{Device, RealId, Trouble};

/// What a look at a guest's channels found.
#[derive(Clone, Copy, Default)]
pub struct Poll {
    /// Some channel has moved on.
    pub moved: bool,
    /// The engine is working for one of them.
    pub on_engine: bool,
    /// One of them has finished.
    pub finished: bool,
}

/// Whether the guest lets this channel run.
fn eligible(playlist: u128, number: u8, channel: &Channel) -> bool {
    channel.runnable && playlist >> number & 1 != 0
}

impl Guest {
    fn working(&self) -> impl Iterator<Item = (bool, &Channel)> {
        let working = self.channels.iter().filter(|(_, channel)| channel.unfinished);
        working.map(|(number, channel)| (eligible(self.playlist, *number, channel), channel))
    }

    /// Whether it has work that could run.
    pub fn has_work(&self) -> bool {
        self.working().any(|(eligible, _)| eligible)
    }

    /// Whether it has work on the GPU.
    pub fn running(&self) -> bool {
        self.working().any(|(_, channel)| channel.id.is_some())
    }

    /// How many more real ids its work needs.
    pub fn ids_needed(&self) -> usize {
        self.working().filter(|(eligible, channel)| *eligible && channel.id.is_none()).count()
    }

    /// Whether it has stopped a channel that is still on the GPU with work.
    pub fn stopping(&self) -> bool {
        self.working().any(|(eligible, channel)| !eligible && channel.id.is_some())
    }

    pub(super) fn channel_stopping(&self, number: u8) -> bool {
        let stopping = |it: &Channel| !eligible(self.playlist, number, it) && it.id.is_some();
        self.channels.get(&number).is_some_and(|it| it.unfinished && stopping(it))
    }

    /// Tells the device model when nothing is left to do.
    pub(super) fn note_finished(&mut self) {
        if self.working().next().is_none() {
            self.outbox.finished = self.doorbells;
        }
    }

    /// Lists the channels that have work, and rings their doorbells. True if it rang any.
    pub fn run(&mut self, dev: &mut Device<'_, impl Platform>) -> bool {
        let mut rang = false;
        for (&number, channel) in &mut self.channels {
            if !channel.unfinished || !eligible(self.playlist, number, channel) {
                continue;
            }
            let (instance, userd) = (channel.memory.instance, channel.memory.userd);
            let new = channel.id.is_none();
            channel.id = channel.id.or_else(|| dev.enlist(self.link, number, instance, userd));
            if let Some(id) = channel.id.filter(|_| new || channel.unrung) {
                dev.ring(id, channel.put);
                (channel.unrung, rang) = (false, true);
            }
        }
        rang
    }

    /// Takes its channels out of the next playlist.
    pub fn unlist(&self, dev: &mut Device<'_, impl Platform>) {
        self.channels.values().filter_map(|it| it.id).for_each(|id| dev.gpu.channels.unlist(id));
    }

    /// Has the GPU save its unlisted channels. False if one is still running.
    pub fn release(&mut self, dev: &mut Device<'_, impl Platform>) -> bool {
        for channel in self.channels.values_mut() {
            let Some(id) = channel.id else { continue };
            if !dev.release(id) {
                return false;
            }
            if channel.unfinished {
                let progress = dev.progress(id);
                if core::mem::replace(&mut channel.progress, progress) != progress {
                    channel.stalled = 0;
                }
                channel.unfinished = !channel.read_all();
                channel.push_high = dev.push_high(id);
            }
            channel.id = None;
        }
        self.note_finished();
        true
    }

    /// Reads how far its channels have got. True if any has moved.
    pub fn read_progress(&mut self, dev: &mut Device<'_, impl Platform>, elapsed: u64) -> bool {
        let mut moved = false;
        for channel in self.channels.values_mut().filter(|channel| channel.unfinished) {
            let Some(progress) = channel.id.map(|id| dev.progress(id)) else { continue };
            channel.moved = core::mem::replace(&mut channel.progress, progress) != progress;
            channel.stalled =
                if channel.moved { 0 } else { channel.stalled.saturating_add(elapsed) };
            moved |= channel.moved;
        }
        moved
    }

    /// Concludes from that, and from which channel had the engine afterwards.
    pub fn judge(&mut self, engine: Option<RealId>, moved: bool, elapsed: u64) -> Poll {
        let mut poll = Poll { moved, ..Poll::default() };
        for channel in self.channels.values_mut().filter(|channel| channel.id.is_some()) {
            if channel.id == engine {
                // Even one that was thought finished: the watchdog must see it.
                (poll.on_engine, channel.unfinished) = (true, true);
            } else if channel.unfinished && channel.read_all() {
                (channel.unfinished, channel.stalled, poll.finished) = (false, 0, true);
            } else if channel.unfinished && !channel.moved && (moved || engine.is_some()) {
                // It only waited its turn.
                channel.stalled = channel.stalled.saturating_sub(elapsed);
            }
        }
        self.note_finished();
        poll
    }

    /// Kills the channels that have stood still for too long. True if there were any.
    pub fn watchdog(&mut self, dev: &mut Device<'_, impl Platform>) -> bool {
        let timeout_ms = self.orders.timeout_ms;
        let limit = timeout_ms.saturating_mul(1_000_000);
        let hung = self.channels.iter().filter(|(_, it)| limit != 0 && it.stalled >= limit);
        let hung: Vec<u8> = hung.map(|(number, _)| *number).collect();
        for &number in &hung {
            let what = format_args!("channel {number} made no progress in {timeout_ms} ms");
            self.report(dev.platform, Reason::Hang, what);
            self.kill(dev, number);
        }
        !hung.is_empty()
    }

    /// Deals with what the GPU has reported of a channel.
    pub fn blame(&mut self, dev: &mut Device<'_, impl Platform>, channel: u8, trouble: Trouble) {
        if !self.channels.contains_key(&channel) {
            return;
        }
        let mut report = |reason, what: core::fmt::Arguments| {
            self.report(dev.platform, reason, format_args!("channel {channel}: {what}"));
        };
        match trouble {
            Trouble::Page { unit, info, address } => {
                report(Reason::PageFault, format_args!("unit {unit} at {address:#x}, {info:#x}"));
                self.fault(dev, channel, (unit, info, address));
            }
            Trouble::Commands(status) => {
                report(Reason::BadChannel, format_args!("PBDMA status {status:#x}"));
                self.kill(dev, channel);
            }
            Trouble::Engine(status) => {
                report(Reason::EngineError, format_args!("PGRAPH status {status:#x}"));
                self.kill(dev, channel);
            }
            Trouble::Method { status, method, data } => {
                report(Reason::EngineError, format_args!("method {method:#x}, status {status:#x}"));
                self.outbox.method_error =
                    Some(Event::MethodError { channel, status, method, data });
            }
        }
    }

    /// Ends a channel, and shows the guest a fault that its driver recovers from.
    /// True if the engine had to be reset.
    pub(super) fn kill(&mut self, dev: &mut Device<'_, impl Platform>, channel: u8) -> bool {
        self.fault(dev, channel, (fault::unit::FIFO, fault::NO_CHANNEL, 0))
    }

    fn fault(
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
    pub fn unbind_all(&mut self, dev: &mut Device<'_, impl Platform>, tell: bool) -> bool {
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
