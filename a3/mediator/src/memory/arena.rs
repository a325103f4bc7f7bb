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

use alloc::vec;
use alloc::vec::Vec;

use gxen_gf100::mmu::{BIG_PAGE, DIRECTORY_ENTRIES, PAGE, PageSize, Pte, SPAN};
use gxen_profile::Profile;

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
        let shadows = place(0);
        (shadows <= SPAN).then_some(Self { buffers, channels, channel_bytes, shadows })
    }

    pub fn bytes(&self) -> u64 {
        (self.shadows + quota::SHADOW_BYTES).next_multiple_of(MIB)
    }
}

/// The memory of one channel.
pub struct ChannelMemory {
    index: usize,
    pub instance: VramAddr,
    pub userd: VramAddr,
    pub ring: VramAddr,
    /// The virtual addresses of the ring and of the context.
    pub ring_address: u64,
    pub context_address: u64,
}

impl ChannelMemory {
    /// Clears it, and gives it a golden context that names A3's mmio list.
    pub fn renew(&self, dev: &mut Device<'_, impl Platform>) {
        let profile = dev.gpu.profile;
        let patches = profile.mmio_list([0; 3]).count() as u64;
        dev.clear(self.instance, CONTEXT);
        dev.store(self.instance + CONTEXT, profile.golden());
        dev.store_all(self.instance + CONTEXT, [patches | (RESERVED + MMIO_LIST) >> 8 << 32]);
    }
}

pub struct Arena {
    pub base: VramAddr,
    plan: ArenaPlan,
    channel_used: [bool; quota::CHANNELS],
    unit_used: Vec<bool>,
}

impl Arena {
    pub fn new(base: VramAddr, plan: ArenaPlan) -> Self {
        let unit_used = vec![false; (quota::SHADOW_BYTES / UNIT) as usize];
        Self { base, plan, channel_used: [false; quota::CHANNELS], unit_used }
    }

    /// The table for the reserved directory entry.
    pub fn reserved_table(&self) -> VramAddr {
        self.base
    }

    /// The page behind every hole in the guest's apertures.
    pub fn scratch(&self) -> VramAddr {
        self.base + SCRATCH
    }

    /// Clears the arena, and writes the reserved table and the mmio list.
    pub fn install(&self, dev: &mut Device<'_, impl Platform>) {
        let (plan, profile) = (self.plan, dev.gpu.profile);
        dev.clear(self.base, plan.shadows);
        let list = profile.mmio_list(plan.buffers.map(|offset| RESERVED + offset));
        let pairs = list.map(|(register, value)| u64::from(register) | u64::from(value) << 32);
        dev.store_all(self.base + MMIO_LIST, pairs);

        let mut map = |offset: u64, bytes: u64, privileged: bool, read_only: bool| {
            let entries = (offset..offset + bytes).step_by(PAGE as usize).map(|page| {
                let mut entry = Pte::vram(self.base.0 + page);
                entry.set_privileged(privileged);
                entry.set_read_only(read_only);
                entry.0
            });
            dev.store_all(self.base + offset / PAGE * 8, entries);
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
        let start = self.base + offset;
        Some(ChannelMemory {
            index,
            instance: start,
            userd: start + USERD,
            ring: start + RING,
            ring_address: RESERVED + offset + RING,
            context_address: RESERVED + offset + CONTEXT,
        })
    }

    pub fn give_channel(&mut self, memory: ChannelMemory) {
        if let Some(used) = self.channel_used.get_mut(memory.index) {
            *used = false;
        }
    }

    /// Cleared memory for a shadow directory or table.
    pub fn take_table(
        &mut self,
        dev: &mut Device<'_, impl Platform>,
        bytes: u64,
    ) -> Option<VramAddr> {
        let mut runs = self.unit_used.chunks_exact_mut((bytes / UNIT) as usize).zip(0..);
        let (run, index) = runs.find(|(run, _)| !run.contains(&true))?;
        run.fill(true);
        let start = self.base + self.plan.shadows + index * bytes;
        dev.clear(start, bytes);
        Some(start)
    }

    /// Takes back a table that is in no directory and no TLB.
    pub fn give_table(&mut self, start: VramAddr, bytes: u64) {
        let first = ((start.0 - self.base.0 - self.plan.shadows) / UNIT) as usize;
        self.unit_used
            .iter_mut()
            .skip(first)
            .take((bytes / UNIT) as usize)
            .for_each(|u| *u = false);
    }

    /// Bytes of shadow directories and tables.
    pub fn table_bytes(&self) -> u64 {
        self.unit_used.iter().filter(|used| **used).count() as u64 * UNIT
    }
}
