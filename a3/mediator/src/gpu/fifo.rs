//! Real channel ids and the real playlist.
//!
//! Guests have more channels than the GPU has ids, so an id is lent while a channel runs and may
//! be taken back once it is off the GPU. All of a channel's state is in its own memory.

use gxen_gf100::channel::{CHANNELS, userd};
use gxen_gf100::mmu::{PAGE, Pte};
use gxen_gf100::reg::fifo;
use gxen_profile::Stage;

use super::Device;
use super::layout::{self, VramAddr};
use crate::{LinkId, Platform};

/// How long a channel that ought to be idle has to leave the GPU.
const GRACE_NS: u64 = 2_000_000;

/// An id in the real channel table. 0 is the copy channel's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RealId(u8);

impl RealId {
    pub(super) fn new(bits: u32) -> Self {
        Self((bits % CHANNELS as u32) as u8)
    }

    fn bit(self) -> u128 {
        1 << self.0
    }

    fn table(self) -> u32 {
        fifo::CHANNEL_TABLE + 8 * u32::from(self.0)
    }

    fn userd(self, field: u32) -> u32 {
        u32::from(self.0) * PAGE as u32 + field
    }
}

/// The guest's channel that has an id.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Holder {
    pub link: LinkId,
    pub channel: u8,
    pub instance: VramAddr,
}

/// How far a channel has read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Progress {
    pub entry: u32,
    /// The low word of the pushbuffer address.
    pub push: u32,
}

pub struct Channels {
    holders: [Option<Holder>; CHANNELS],
    /// Ids that may be on the GPU, and so cannot be taken back.
    taken: u128,
    /// The part of them that belongs in the playlist.
    listed: u128,
    committed: u128,
    /// Ids that were stopped at an error.
    halted: u128,
    commits: u64,
    /// The id that was last given a new holder.
    lent: u8,
}

impl Channels {
    pub fn new() -> Self {
        Self {
            holders: [None; CHANNELS],
            taken: 0,
            listed: 0,
            committed: 0,
            halted: 0,
            commits: 0,
            lent: 0,
        }
    }

    pub fn holder(&self, id: RealId) -> Option<Holder> {
        *self.holders.get(usize::from(id.0))?
    }

    /// The id of the channel with this instance block.
    pub fn find(&self, instance: VramAddr) -> Option<RealId> {
        let matches = |holder: &Option<Holder>| holder.is_some_and(|it| it.instance == instance);
        self.holders.iter().position(matches).map(|id| RealId(id as u8))
    }

    /// How many more channels can be on the GPU.
    pub fn room(&self) -> usize {
        CHANNELS - 1 - self.taken.count_ones() as usize
    }

    /// Keeps a channel out of the next playlist.
    pub fn unlist(&mut self, id: RealId) {
        self.listed &= !id.bit();
    }

    /// An id that nobody has, or else the next in turn that is off the GPU.
    fn vacant(&self) -> Option<RealId> {
        let ids = (1..=CHANNELS as u32).map(|step| RealId::new(u32::from(self.lent) + step));
        let mut ids = ids.filter(|id| id.0 != 0 && self.taken & id.bit() == 0);
        ids.clone().find(|id| self.holder(*id).is_none()).or_else(|| ids.next())
    }

    fn set_holder(&mut self, id: RealId, holder: Option<Holder>) {
        if let Some(slot) = self.holders.get_mut(usize::from(id.0)) {
            *slot = holder;
        }
    }
}

pub(super) fn playlist_entry(id: u8) -> u64 {
    4 << 32 | u64::from(id)
}

impl<P: Platform> Device<'_, P> {
    pub(super) fn start_copy_channel(&mut self) {
        self.bind(RealId(0), layout::COPIER.instance);
        self.commit_buffer(layout::IDLE_PLAYLIST, 1);
    }

    fn bind(&mut self, id: RealId, instance: VramAddr) {
        self.set(id.table(), fifo::CHANNEL_BOUND | instance.page());
        self.set(id.table() + 4, fifo::CHANNEL_START);
    }

    fn unbind(&mut self, id: RealId) {
        self.set(id.table() + 4, fifo::CHANNEL_START & !1);
        self.set(id.table(), 0);
        self.gpu.channels.set_holder(id, None);
        self.gpu.channels.halted &= !id.bit();
    }

    /// Keeps a guest's channel from going on to its next command once its error is cleared.
    pub(super) fn halt(&mut self, id: RealId) {
        if self.gpu.channels.holder(id).is_some() {
            self.set(id.table() + 4, fifo::CHANNEL_START & !1);
            self.gpu.channels.halted |= id.bit();
        }
    }

    /// Undoes that. True if the channel was halted.
    pub fn proceed(&mut self, id: RealId) -> bool {
        let halted = self.gpu.channels.halted & id.bit() != 0;
        if halted {
            self.set(id.table() + 4, fifo::CHANNEL_START);
            self.gpu.channels.halted &= !id.bit();
        }
        halted
    }

    /// Puts a channel in the next playlist, under the id that it last had if it still has it.
    pub fn enlist(
        &mut self,
        link: LinkId,
        channel: u8,
        instance: VramAddr,
        userd: VramAddr,
    ) -> Option<RealId> {
        let id = match self.gpu.channels.find(instance) {
            Some(id) => id,
            None => {
                let id = self.gpu.channels.vacant()?;
                self.unbind(id);
                self.store_all(layout::BAR1.table + 8 * u64::from(id.0), [Pte::vram(userd.0).0]);
                self.flush_tlb(layout::BAR1.directory);
                self.bind(id, instance);
                self.gpu.channels.lent = id.0;
                id
            }
        };
        self.gpu.channels.set_holder(id, Some(Holder { link, channel, instance }));
        self.gpu.channels.taken |= id.bit();
        self.gpu.channels.listed |= id.bit();
        Some(id)
    }

    /// Gives the GPU the playlist, if it has changed.
    pub fn commit(&mut self) {
        self.commit_ids(self.gpu.channels.listed);
    }

    fn commit_ids(&mut self, ids: u128) {
        if std::mem::replace(&mut self.gpu.channels.committed, ids) == ids {
            return;
        } else if ids == 0 {
            return self.commit_buffer(layout::IDLE_PLAYLIST, 1);
        }
        self.gpu.channels.commits += 1;
        let buffer = layout::PLAYLISTS + self.gpu.channels.commits % layout::PLAYLIST_COUNT * PAGE;
        let entries = (0..CHANNELS as u8).filter(|id| (ids | 1) >> id & 1 != 0);
        self.store_all(buffer, entries.map(playlist_entry));
        self.finish();
        self.commit_buffer(buffer, ids.count_ones() + 1);
    }

    fn commit_buffer(&mut self, buffer: VramAddr, count: u32) {
        self.set(fifo::PLAYLIST, buffer.page());
        self.set(fifo::PLAYLIST_COMMIT, fifo::ALL_ENGINES | count);
        self.wait("playlist", |dev| dev.status(fifo::PLAYLIST_STATUS) & fifo::PENDING == 0);
    }

    /// Rings a channel's doorbell, once what was queued for its ring is there.
    pub fn ring(&mut self, id: RealId, put: u32) {
        self.finish();
        if self.gpu.stuck.is_none() {
            self.platform.poll_write(id.userd(userd::GP_PUT), put);
        }
    }

    pub fn progress(&mut self, id: RealId) -> Progress {
        let entry = self.platform.poll_read(id.userd(userd::GP_GET));
        Progress { entry, push: self.platform.poll_read(id.userd(userd::GET)) }
    }

    /// The high word of a channel's pushbuffer address.
    pub fn push_high(&mut self, id: RealId) -> u32 {
        self.platform.poll_read(id.userd(userd::GET_HIGH)) & 0xff
    }

    /// The channel that PGRAPH is working for, or stuck on.
    pub fn on_engine(&mut self) -> Option<RealId> {
        let status = self.status(fifo::GRAPH_STATUS);
        (status & fifo::ENGINE_BUSY != 0).then(|| RealId::new(status))
    }

    fn preempted(&mut self) -> bool {
        self.status(fifo::PREEMPT) & fifo::PENDING == 0
    }

    /// Has the GPU save a channel that is out of the playlist. False if it is still running.
    pub fn release(&mut self, id: RealId) -> bool {
        self.set(fifo::PREEMPT, id.0.into());
        let done = self.poll(GRACE_NS, Self::preempted);
        if done {
            self.gpu.channels.taken &= !id.bit();
        }
        done
    }

    /// Takes the channel with this instance block off the GPU for good, by force if need be.
    /// True if that took a reset of PGRAPH.
    pub fn evict(&mut self, instance: VramAddr) -> bool {
        let Some(id) = self.gpu.channels.find(instance) else { return false };
        let mut forced = false;
        if self.gpu.channels.taken & id.bit() != 0 {
            // With nothing else in the playlist, no other context can be loaded between the look
            // at the engine and its reset.
            self.gpu.channels.unlist(id);
            self.set(id.table() + 4, fifo::CHANNEL_START & !1);
            self.commit_ids(0);
            self.clear_fault();
            if !self.release(id) {
                self.reclaim_copy_engine();
                forced = RealId::new(self.status(fifo::GRAPH_STATUS)) == id;
                if forced {
                    self.reset_engine();
                }
                self.wait("preempt", Self::preempted);
                self.gpu.channels.taken &= !id.bit();
            }
        }
        self.unbind(id);
        self.commit();
        forced
    }

    fn clear_fault(&mut self) {
        let value = self.status(fifo::FAULT_CLEAR);
        self.set(fifo::FAULT_CLEAR, value);
    }

    /// Resets the copy engine if a guest's channel is on it. A pushbuffer can name any engine, but
    /// a guest has no context for this one, so its channel faults there and the engine stops.
    pub(super) fn reclaim_copy_engine(&mut self) {
        let status = self.status(fifo::COPY_STATUS);
        let id = RealId::new(status);
        if status & fifo::ENGINE_BUSY == 0 || id.0 == 0 {
            return;
        }
        self.set(id.table() + 4, fifo::CHANNEL_START & !1);
        if self.replay(Stage::Copy).is_err() {
            self.fail("copy engine initialisation");
        }
        self.clear_fault();
    }

    /// Resets PGRAPH and initialises it again. The context on it is lost; saved ones are not.
    pub(super) fn reset_engine(&mut self) {
        self.gpu.engine_resets += 1;
        if self.replay(Stage::Graph).is_err() {
            self.fail("PGRAPH initialisation");
        }
        self.clear_fault();
    }
}
