//! Channels that the guest has unbound and may bind again, as its driver does around a suspend.
//!
//! On a real GPU such a channel's state waits in its instance block and context, which the driver
//! saves. Here those are A3's, so A3 keeps them until it needs the room, and they are all of a
//! virtual GPU that `gxen save` has to carry.
//!
//! Invariant: saved state comes from dom0 alone. A context can set any register.

use std::collections::VecDeque;

use gxen_gf100::channel::instance;

use super::Guest;
use crate::gpu::{Device, INBOX_BYTES, Progress};
use crate::memory::{Arena, ChannelMemory, GuestVram};
use crate::{Platform, TransferError};

/// What A3 knew of a channel when it was parked.
#[derive(Default)]
pub struct Note {
    pub put: u32,
    pub end: Option<u64>,
    pub unfinished: bool,
    pub progress: Progress,
    pub push_high: u32,
}

impl Note {
    /// Its words, and the address of the guest's instance block before them.
    const WORDS: usize = 7;

    /// Saved guests hold these words, so their order is part of that format.
    fn encode(&self, block: GuestVram) -> [u64; Self::WORDS] {
        let Self { put, end, unfinished, progress: Progress { entry, push }, push_high } = *self;
        let end = end.map_or(0, |end| end + 1);
        [block.0, put.into(), end, unfinished.into(), entry.into(), push.into(), push_high.into()]
    }

    fn decode(words: [u64; Self::WORDS]) -> (GuestVram, Self) {
        let [block, put, end, unfinished, entry, push, push_high] = words;
        let note = Self {
            put: put as u32,
            end: end.checked_sub(1),
            unfinished: unfinished != 0,
            progress: Progress { entry: entry as u32, push: push as u32 },
            push_high: push_high as u32,
        };
        (GuestVram(block), note)
    }
}

/// Where a parked channel's note is kept: in its USERD page, past what the GPU uses.
const NOTE: u64 = 0x800;

#[derive(Default)]
pub struct Parked {
    /// Oldest first, each with the address of the guest's instance block.
    channels: VecDeque<(GuestVram, ChannelMemory)>,
    /// A channel that is being restored, and how many of its bytes have come.
    incoming: Option<(ChannelMemory, u64)>,
    /// Whether the channels are as they were when an export began.
    exporting: bool,
}

fn read_note(dev: &mut Device<'_, impl Platform>, memory: &ChannelMemory) -> (GuestVram, Note) {
    dev.fetch(memory.userd + NOTE, 0..8 * Note::WORDS);
    dev.finish();
    let bytes = dev.inbox();
    Note::decode(core::array::from_fn(|index| instance::field(bytes, 8 * index)))
}

impl Parked {
    pub fn len(&self) -> u64 {
        self.channels.len() as u64
    }

    pub fn park(
        &mut self,
        dev: &mut Device<'_, impl Platform>,
        block: GuestVram,
        memory: ChannelMemory,
        note: Note,
    ) {
        dev.store_all(memory.userd + NOTE, note.encode(block));
        self.channels.push_back((block, memory));
        self.exporting = false;
    }

    fn remove(&mut self, block: GuestVram) -> Option<ChannelMemory> {
        self.exporting = false;
        let index = self.channels.iter().position(|(parked, _)| *parked == block)?;
        self.channels.remove(index).map(|(_, memory)| memory)
    }

    /// Takes out the channel that had this instance block.
    pub fn resume(
        &mut self,
        dev: &mut Device<'_, impl Platform>,
        block: GuestVram,
    ) -> Option<(ChannelMemory, Note)> {
        let memory = self.remove(block)?;
        let (_, note) = read_note(dev, &memory);
        Some((memory, note))
    }

    /// Memory for a new channel with this instance block, at the cost of a parked one if need be.
    pub fn replace(&mut self, arena: &mut Arena, block: GuestVram) -> Option<ChannelMemory> {
        (self.remove(block))
            .or_else(|| arena.take_channel())
            .or_else(|| self.channels.pop_front().map(|(_, memory)| memory))
    }

    pub fn clear(&mut self, arena: &mut Arena) {
        self.exporting = false;
        self.channels.drain(..).for_each(|(_, memory)| arena.give_channel(memory));
        self.incoming.take().into_iter().for_each(|(memory, _)| arena.give_channel(memory));
    }
}

impl Guest {
    /// Reads saved state from `offset` on. Returns how many bytes it read; 0 at the end.
    pub fn export(
        &mut self,
        dev: &mut Device<'_, impl Platform>,
        offset: u64,
        into: &mut [u8],
    ) -> Result<usize, TransferError> {
        if !self.channels.is_empty() {
            return Err(TransferError::NotSuspended);
        }
        // Otherwise a device model could splice two contexts into one that the GPU never wrote.
        self.parked.exporting |= offset == 0;
        if !self.parked.exporting {
            return Err(TransferError::Changed);
        }
        let size = self.memory.arena.channel_bytes();
        let Some((_, memory)) = self.parked.channels.get((offset / size) as usize) else {
            return Ok(0);
        };
        let count = into.len().min((size - offset % size) as usize).min(INBOX_BYTES);
        let bytes = self.memory.arena.read(dev, memory, offset % size, count);
        into.iter_mut().zip(bytes).for_each(|(to, from)| *to = *from);
        Ok(count)
    }

    /// Takes the next bytes of saved state, which start at `offset`. No bytes mark the end.
    pub fn import(
        &mut self,
        dev: &mut Device<'_, impl Platform>,
        offset: u64,
        mut bytes: &[u8],
    ) -> Result<(), TransferError> {
        let (parked, arena) = (&mut self.parked, &mut self.memory.arena);
        let size = arena.channel_bytes();
        let expected = parked.len() * size + parked.incoming.as_ref().map_or(0, |it| it.1);
        if !self.channels.is_empty() {
            return Err(TransferError::NotSuspended);
        } else if offset != expected {
            return Err(TransferError::Offset { expected });
        } else if bytes.is_empty() && parked.incoming.is_some() {
            return Err(TransferError::Incomplete);
        }
        while !bytes.is_empty() {
            let next = parked.incoming.take().or_else(|| Some((arena.take_channel()?, 0)));
            let (memory, done) = next.ok_or(TransferError::TooLong)?;
            let (piece, rest) = bytes.split_at(bytes.len().min((size - done) as usize));
            arena.store(dev, &memory, done, piece);
            bytes = rest;
            match done + piece.len() as u64 {
                done if done < size => parked.incoming = Some((memory, done)),
                _ => parked.channels.push_back((read_note(dev, &memory).0, memory)),
            }
        }
        dev.finish();
        Ok(())
    }
}
