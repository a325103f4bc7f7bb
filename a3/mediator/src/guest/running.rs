//! A guest's channels as a group: putting them on the GPU, watching them and taking them off.
//! They go together, since they wait on each other's semaphores.

use super::{Channel, Guest};
use crate::Platform;
use crate::gpu::{Device, RealId};

/// What a look at a guest's channels found.
#[derive(Clone, Copy, Default)]
pub struct Verdict {
    /// The engine is working for one of them.
    pub on_engine: bool,
    /// One of them has finished.
    pub finished: bool,
}

/// Whether the guest lets this channel run.
fn eligible(playlist: u128, number: u8, channel: &Channel) -> bool {
    channel.runnable && !channel.paused && playlist >> number & 1 != 0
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

    /// Tells the device model when nothing is left to do, and takes that back if there is work
    /// without a new doorbell. While there is any, the guest must wait for its flushes.
    pub(super) fn note_finished(&mut self) {
        if self.working().next().is_none() {
            self.outbox.finished = self.doorbells;
        } else if self.outbox.finished == self.doorbells {
            self.outbox.finished = self.doorbells.wrapping_sub(1);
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
            if let Some(id) = channel.id.filter(|id| dev.proceed(*id) || new || channel.unrung) {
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
                if std::mem::replace(&mut channel.progress, progress) != progress {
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
            channel.moved = std::mem::replace(&mut channel.progress, progress) != progress;
            channel.stalled =
                if channel.moved { 0 } else { channel.stalled.saturating_add(elapsed) };
            moved |= channel.moved;
        }
        moved
    }

    /// Concludes from that, and from which channel had the engine afterwards.
    pub fn judge(&mut self, engine: Option<RealId>, moved: bool, elapsed: u64) -> Verdict {
        let mut verdict = Verdict::default();
        for channel in self.channels.values_mut().filter(|channel| channel.id.is_some()) {
            if channel.id == engine {
                // Even one that was thought finished: the watchdog must see it.
                (verdict.on_engine, channel.unfinished) = (true, true);
            } else if channel.unfinished && channel.read_all() {
                (channel.unfinished, channel.stalled, verdict.finished) = (false, 0, true);
            } else if channel.unfinished && !channel.moved && (moved || engine.is_some()) {
                // It only waited its turn.
                channel.stalled = channel.stalled.saturating_sub(elapsed);
            }
        }
        self.note_finished();
        verdict
    }
}
