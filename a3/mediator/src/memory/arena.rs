//! One guest's part of A3's VRAM: its shadow tables, instance blocks, rings and contexts.
//!
//! The last directory entry of each of the guest's address spaces is A3's. It shows the few
//! pages of the arena that the GPU must find by virtual address, each at its offset.
//!
//! Invariant: contexts and the mmio list are mapped privileged and rings read-only; tables and
//! instance blocks are not mapped at all.
//!
//! A saved guest holds its channels' memory, and its contexts hold the addresses of the mmio list
//! and the buffers. So moving any of those needs a new format for `gxen save`.

use std::ops::Range;
use std::prelude::v1::vec;
use std::vec::Vec;

use gxen_gf100::mmu::{BIG_PAGE, DIRECTORY_ENTRIES, PAGE, PageSize, Pte, SPAN};
use gxen_profile::Profile;

use super::{GuestVram, Slice};
use crate::gpu::Device;
use crate::gpu::layout::{MIB, VramAddr};
use crate::{Platform, quota};

/// The directory entry that is A3's.
pub const RESERVED_ENTRY: u32 = DIRECTORY_ENTRIES - 1;
const RESERVED: u64 = RESERVED_ENTRY as u64 * SPAN;
/// A virtual address at which no address space maps anything.
pub const NOWHERE: u64 = RESERVED;

// The reserved entry's table comes first.
const SCRATCH: u64 = PageSize::Small.table_bytes();
const MMIO_LIST: u64 = SCRATCH + PAGE;
// Offsets in a channel's piece, which starts with its instance block.
const USERD: u64 = PAGE;
const RING: u64 = 2 * PAGE;
const RING_BYTES: u64 = quota::RING_ENTRIES as u64 * 8;
const CONTEXT: u64 = RING + RING_BYTES;
/// Shadow tables are given out in multiples of this.
const UNIT: u64 = PageSize::Big.table_bytes();

/// The offsets in an arena that depend on the board.
#[derive(Clone, Copy)]
pub struct ArenaPlan {
    /// The page pool, the bundle buffer and the attribute buffer.
    buffers: [u64; 3],
    channels: u64,
    channel_bytes: u64,
    shadows: u64,
}

impl ArenaPlan {
    /// None if the board's buffers and contexts do not fit under one directory entry.
    pub fn new(profile: &Profile<'_>) -> Option<Self> {
        let mut end = MMIO_LIST + PAGE;
        let mut place = |bytes: u64| {
            let start = end.next_multiple_of(BIG_PAGE);
            end = start + bytes;
            start
        };
        let buffers = profile.buffers().map(|bytes| place(bytes.into()));
        let channel_bytes = CONTEXT + (profile.golden().len() as u64).next_multiple_of(PAGE);
        let channels = place(channel_bytes * quota::CHANNELS as u64);
        // No table may lie across two blocks.
        let shadows = place(0).next_multiple_of(PageSize::Small.table_bytes());
        (shadows <= SPAN).then_some(Self { buffers, channels, channel_bytes, shadows })
    }

    /// The size of an arena, unless its guest is large.
    pub fn bytes(&self) -> u64 {
        (self.shadows + quota::SHADOW_BYTES).next_multiple_of(MIB)
    }
}

/// The memory of one channel.
pub struct ChannelMemory {
    index: usize,
    /// Where it starts in its arena.
    offset: u64,
    pub instance: VramAddr,
    pub userd: VramAddr,
    /// The virtual addresses of the ring and of the context.
    pub ring_address: u64,
    pub context_address: u64,
}

/// The memory of a shadow directory or table, which is contiguous.
pub struct TableMemory {
    units: Range<u16>,
    pub address: VramAddr,
}

pub struct Arena {
    pub blocks: Slice,
    plan: ArenaPlan,
    channel_used: [bool; quota::CHANNELS],
    unit_used: Vec<bool>,
}

impl Arena {
    /// An arena in at least [`ArenaPlan::bytes`]. Any more are for shadow tables.
    pub fn new(blocks: Slice, plan: ArenaPlan) -> Self {
        let table_bytes = quota::SHADOW_BYTES + blocks.bytes().saturating_sub(plan.bytes());
        let unit_used = vec![false; (table_bytes / UNIT) as usize];
        Self { blocks, plan, channel_used: [false; quota::CHANNELS], unit_used }
    }

    /// The real address of an offset of the plan. The blocks cover those, and VRAM starts unused.
    fn at(&self, offset: u64) -> VramAddr {
        self.blocks.to_host(GuestVram(offset)).unwrap_or(VramAddr(0))
    }

    fn clear(&self, dev: &mut Device<'_, impl Platform>, offset: u64, bytes: u64) {
        for (start, run) in self.blocks.runs(GuestVram(offset), bytes as usize) {
            dev.clear(start, run.len() as u64);
        }
    }

    /// The table for the reserved directory entry.
    pub fn reserved_table(&self) -> VramAddr {
        self.at(0)
    }

    /// The page behind every hole in the guest's apertures.
    pub fn scratch(&self) -> VramAddr {
        self.at(SCRATCH)
    }

    /// Clears the arena, and writes the reserved table and the mmio list.
    pub fn install(&self, dev: &mut Device<'_, impl Platform>) {
        let (plan, profile) = (self.plan, dev.gpu.profile);
        self.clear(dev, 0, plan.shadows);
        let list = profile.mmio_list(plan.buffers.map(|offset| RESERVED + offset));
        let pairs = list.map(|(register, value)| u64::from(register) | u64::from(value) << 32);
        dev.store_all(self.at(MMIO_LIST), pairs);

        let mut map = |offset: u64, bytes: u64, privileged: bool, read_only: bool| {
            let entries = (offset..offset + bytes).step_by(PAGE as usize).map(|page| {
                let mut entry = Pte::vram(self.at(page).0);
                entry.set_privileged(privileged);
                entry.set_read_only(read_only);
                entry.0
            });
            dev.store_all(self.reserved_table() + offset / PAGE * 8, entries);
        };
        map(MMIO_LIST, PAGE, true, true);
        // Shaders themselves use the attribute buffer, so it cannot be privileged.
        let buffers = plan.buffers.into_iter().zip(profile.buffers());
        for ((offset, bytes), privileged) in buffers.zip([true, true, false]) {
            map(offset, bytes.into(), privileged, false);
        }
        for index in 0..quota::CHANNELS as u64 {
            let start = plan.channels + index * plan.channel_bytes;
            map(start + RING, RING_BYTES, false, true);
            map(start + CONTEXT, plan.channel_bytes - CONTEXT, true, false);
        }
        dev.finish();
    }

    /// Bytes of one channel's memory, which starts with its instance block.
    pub fn channel_bytes(&self) -> u64 {
        self.plan.channel_bytes
    }

    pub fn take_channel(&mut self) -> Option<ChannelMemory> {
        let (index, used) = self.channel_used.iter_mut().enumerate().find(|(_, used)| !**used)?;
        *used = true;
        let offset = self.plan.channels + index as u64 * self.plan.channel_bytes;
        Some(ChannelMemory {
            index,
            offset,
            instance: self.at(offset),
            userd: self.at(offset + USERD),
            ring_address: RESERVED + offset + RING,
            context_address: RESERVED + offset + CONTEXT,
        })
    }

    pub fn give_channel(&mut self, memory: ChannelMemory) {
        if let Some(used) = self.channel_used.get_mut(memory.index) {
            *used = false;
        }
    }

    /// Clears a channel's memory, and gives it a golden context that names A3's mmio list.
    pub fn renew(&self, dev: &mut Device<'_, impl Platform>, channel: &ChannelMemory) {
        let profile = dev.gpu.profile;
        let patches = profile.mmio_list([0; 3]).count() as u64;
        let header = patches | (RESERVED + MMIO_LIST) >> 8 << 32;
        self.clear(dev, channel.offset, CONTEXT);
        self.store(dev, channel, CONTEXT, profile.golden());
        self.store(dev, channel, CONTEXT, &header.to_le_bytes());
    }

    /// Queues a write at this offset of a channel's memory.
    pub fn store(
        &self,
        dev: &mut Device<'_, impl Platform>,
        channel: &ChannelMemory,
        offset: u64,
        bytes: &[u8],
    ) {
        for (start, run) in self.blocks.runs(GuestVram(channel.offset + offset), bytes.len()) {
            dev.store(start, bytes.get(run).unwrap_or_default());
        }
    }

    /// Queues a write of entries to a channel's ring, from this index on.
    pub fn store_entries(
        &self,
        dev: &mut Device<'_, impl Platform>,
        channel: &ChannelMemory,
        index: u32,
        entries: &[[u8; 8]],
    ) {
        self.store(dev, channel, RING + u64::from(index) * 8, entries.as_flattened());
    }

    /// A copy of bytes at this offset of a channel's memory.
    pub fn read<'a>(
        &self,
        dev: &'a mut Device<'_, impl Platform>,
        channel: &ChannelMemory,
        offset: u64,
        bytes: usize,
    ) -> &'a [u8] {
        self.blocks.read(dev, GuestVram(channel.offset + offset), bytes).unwrap_or_default()
    }

    /// Cleared memory for a shadow directory or table.
    pub fn take_table(
        &mut self,
        dev: &mut Device<'_, impl Platform>,
        bytes: u64,
    ) -> Option<TableMemory> {
        let units = (bytes / UNIT) as u16;
        let mut runs = self.unit_used.chunks_exact_mut(units.into()).zip(0..);
        let (run, index) = runs.find(|(run, _)| !run.contains(&true))?;
        run.fill(true);
        let address = self.at(self.plan.shadows + u64::from(index) * bytes);
        dev.clear(address, bytes);
        Some(TableMemory { units: index * units..(index + 1) * units, address })
    }

    /// Takes back a table that is in no directory and no TLB.
    pub fn give_table(&mut self, TableMemory { units, .. }: TableMemory) {
        let units = usize::from(units.start)..units.end.into();
        self.unit_used.get_mut(units).unwrap_or_default().fill(false);
    }

    /// Bytes of shadow directories and tables.
    pub fn table_bytes(&self) -> u64 {
        self.unit_used.iter().filter(|used| **used).count() as u64 * UNIT
    }
}
