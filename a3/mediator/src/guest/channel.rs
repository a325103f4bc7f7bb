//! One channel of a guest, with A3's instance block and ring for it.
//!
//! Invariant: of the guest's instance block only the ring, the directory and the limit are used,
//! and the GPU reads only entries that A3 has copied and stripped of privilege.

use std::fmt;

use gxen_gf100::channel::{ENTRY_PRIVILEGED, instance};
use gxen_gf100::mmu::{LAST_ADDRESS, PAGE};
use gxen_protocol::Reason;

use super::parked::{Note, Parked};
use crate::gpu::{Device, Progress, RealId};
use crate::memory::{ChannelMemory, GuestVram, Memory, NOWHERE};
use crate::{Platform, quota};

/// A word of the guest's instance block that A3 sets when it first binds the channel, as the GPU
/// would in saving its state there. A driver clears the block for a new channel.
const USED_MARK: usize = 0x18;

/// Why a channel cannot be bound or fed.
#[derive(Clone, Copy, Debug)]
pub enum BadChannel {
    Instance(GuestVram),
    Forgotten(GuestVram),
    Ring { entries: u64 },
    Put { put: u32, entries: u32 },
    Unmapped { address: u64 },
    Quota(Reason),
}

impl BadChannel {
    pub fn reason(self) -> Reason {
        match self {
            Self::Quota(reason) => reason,
            Self::Unmapped { .. } => Reason::PageFault,
            _ => Reason::BadChannel,
        }
    }
}

impl fmt::Display for BadChannel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Instance(at) => write!(f, "no valid instance block at {:#x}", at.0),
            Self::Forgotten(at) => write!(f, "the state of the channel at {:#x} is gone", at.0),
            Self::Ring { entries } => write!(f, "a ring of {entries} entries"),
            Self::Put { put, entries } => write!(f, "GP_PUT {put} in a ring of {entries}"),
            Self::Unmapped { address } => write!(f, "its ring at {address:#x} is not mapped"),
            Self::Quota(_) => f.write_str("no room for it"),
        }
    }
}

pub struct Channel {
    /// The guest's instance block.
    block: GuestVram,
    /// The guest's directory, which names its address space.
    pub space: GuestVram,
    /// The last valid address there.
    pub limit: u64,
    pub memory: ChannelMemory,
    /// The guest's ring. A3's has the same length, so their indices agree.
    ring: u64,
    entries: u32,
    pub runnable: bool,
    /// Whether the guest's driver has yet to see an error of it.
    pub paused: bool,
    pub first_trouble: Option<Reason>,
    /// Entries up to here are in A3's ring.
    pub put: u32,
    /// Whether the GPU has yet to be told of `put`.
    pub unrung: bool,
    /// Where the last pushbuffer ends.
    end: Option<u64>,
    /// Whether it has work that is not known to be finished.
    pub unfinished: bool,
    /// Its real id, while it may be on the GPU.
    pub id: Option<RealId>,
    pub progress: Progress,
    pub push_high: u32,
    /// Whether that had changed at the last look.
    pub moved: bool,
    /// GPU time in which it has made no progress.
    pub stalled: u64,
}

impl Channel {
    /// Builds the shadow of the channel whose instance block is at `block`.
    pub fn new(
        dev: &mut Device<'_, impl Platform>,
        guest: &mut Memory,
        parked: &mut Parked,
        block: GuestVram,
    ) -> Result<Self, BadChannel> {
        dev.flush_apertures();
        let copy = guest.backing.slice.read(dev, block, instance::USED_BYTES).unwrap_or_default();
        let signed = instance::field(copy, instance::SIGNATURE) as u32 == instance::SIGNED;
        let space = instance::address_space(copy).filter(|_| signed);
        let (space, limit) = space.ok_or(BadChannel::Instance(block))?;
        let resumed = instance::field(copy, USED_MARK) != 0;
        let ring = instance::field(copy, instance::RING);
        let (ring, order) = (ring & LAST_ADDRESS & !7, ring >> 48 & 0x1f);
        if 1 << order > u64::from(quota::RING_ENTRIES) {
            return Err(BadChannel::Ring { entries: 1 << order });
        }

        let (memory, note) = if resumed {
            parked.resume(dev, block).ok_or(BadChannel::Forgotten(block))?
        } else {
            let memory = parked.replace(&mut guest.arena, block);
            (memory.ok_or(BadChannel::Quota(Reason::ChannelQuota))?, Note::default())
        };
        let space = GuestVram(space);
        let Some(directory) = guest.join(dev, space, limit) else {
            guest.arena.give_channel(memory);
            return Err(BadChannel::Quota(Reason::TableQuota));
        };
        let fields = [
            (instance::USERD, memory.userd.0),
            (instance::RING, memory.ring_address | order << 48),
            (instance::DIRECTORY, directory.0),
            (instance::LIMIT, LAST_ADDRESS),
            (instance::GRAPH_CONTEXT, memory.context_address | instance::CONTEXT_VALID),
            (instance::COPY_CONTEXT, NOWHERE),
        ];
        if resumed {
            fields
                .iter()
                .for_each(|(at, value)| dev.store_all(memory.instance + *at as u64, [*value]));
        } else {
            guest.arena.renew(dev, &memory);
            dev.store(memory.instance, &instance::build(&fields));
            if let Some(mark) = guest.backing.slice.to_host(GuestVram(block.0 + USED_MARK as u64)) {
                dev.store_all(mark, [1]);
            }
        }
        let Note { put, end, unfinished, progress, push_high } = note;
        Ok(Self {
            block,
            space,
            limit,
            memory,
            ring,
            entries: 1 << order,
            runnable: false,
            paused: false,
            first_trouble: None,
            put: put % (1 << order),
            unrung: false,
            end,
            unfinished,
            id: None,
            progress,
            push_high,
            moved: false,
            stalled: 0,
        })
    }

    /// Keeps a channel that is off the GPU, in case the guest binds it again.
    pub fn park(self, dev: &mut Device<'_, impl Platform>, parked: &mut Parked) {
        let Self { put, end, unfinished, progress, push_high, .. } = self;
        let note = Note { put, end, unfinished, progress, push_high };
        parked.park(dev, self.block, self.memory, note);
    }

    /// Copies the guest's new entries, up to `put`, to A3's ring.
    pub fn feed(
        &mut self,
        dev: &mut Device<'_, impl Platform>,
        guest: &Memory,
        put: u32,
    ) -> Result<(), BadChannel> {
        if put >= self.entries {
            return Err(BadChannel::Put { put, entries: self.entries });
        }
        dev.flush_apertures();
        let mut page = [[0; 8]; PAGE as usize / 8];
        while self.put != put {
            let address = self.ring + u64::from(self.put) * 8;
            let run = if put > self.put { put } else { self.entries } - self.put;
            let count = run.min(((PAGE - address % PAGE) / 8) as u32);
            let entries = page.get_mut(..count as usize).unwrap_or_default();
            let read = guest.read(dev, self.space, address, entries.as_flattened_mut());
            read.ok_or(BadChannel::Unmapped { address })?;
            for bytes in entries.iter_mut() {
                let entry = u64::from_le_bytes(*bytes) & !ENTRY_PRIVILEGED;
                (*bytes, self.end) = (entry.to_le_bytes(), pushbuffer_end(entry).or(self.end));
            }
            guest.arena.store_entries(dev, &self.memory, self.put, entries);
            self.put = (self.put + count) % self.entries;
            (self.unfinished, self.unrung) = (true, true);
        }
        Ok(())
    }

    /// Whether the GPU has read all that it was given. The engine may still be working on it.
    pub fn read_all(&self) -> bool {
        !self.unrung
            && self.progress.entry == self.put
            && self.end.is_none_or(|end| end as u32 == self.progress.push)
    }

    /// The address of the next pushbuffer word, as last seen.
    pub fn push_address(&self) -> u64 {
        match self.end {
            Some(end) if !self.unfinished => end,
            _ => u64::from(self.push_high) << 32 | u64::from(self.progress.push),
        }
    }
}

/// Where an entry's pushbuffer ends; none for a control entry.
fn pushbuffer_end(entry: u64) -> Option<u64> {
    let words = entry >> 42 & 0x1f_ffff;
    (words != 0).then_some(((entry & LAST_ADDRESS & !3) + words * 4) & LAST_ADDRESS)
}
