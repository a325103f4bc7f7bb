//! Channels, the playlist, submission and fences.

use std::collections::{BTreeMap, VecDeque};

use super::space::{INSTANCE_DIRECTORY, SPACE_BYTES};
use super::{Bar, Buffer, Bus, Commands, Driver, Error, Fault, Mapping, PAGE, Place, Result};
use super::{Space, pte, registers as reg, words};

const CHANNELS: u8 = 128;
const PBDMAS: u32 = 3;
/// The PBDMA that feeds each engine, and the interrupts that each may raise, as in nouveau.
const ENGINE_PBDMAS: [u32; 6] = [0, 1, 1, 1, 2, 1];
const PBDMA_INTERRUPTS: u32 = 0xffff_feff;
const RING_ENTRIES: u32 = 1024;
/// A channel's memory in RAM holds its ring, then its fence word, then its pushbuffer.
const FENCE_OFFSET: u64 = RING_ENTRIES as u64 * 8;
const PUSH_OFFSET: u64 = FENCE_OFFSET + PAGE;
const PUSH_BYTES: u64 = 52 << 10;

const INSTANCE_USERD: u64 = 0x08;
const INSTANCE_RING: u64 = 0x48;
/// The words that nouveau puts in every instance block.
const INSTANCE_CONSTANTS: [(u64, u32); 12] = [
    (0x10, 0xface),
    (0x30, 0xffff_f902),
    (0x54, 2),
    (0x84, 0x2040_0000),
    (0x94, 0x3000_0001),
    (0x9c, 0x100),
    (0xa4, 0x1f1f_1f1f),
    (0xa8, 0x1f1f_1f1f),
    (0xac, 0x1f),
    (0xb8, 0xf800_0000),
    (0xf8, 0x1000_3080),
    (0xfc, 0x1000_0010),
];

const BOUND: u32 = 0xc000_0000;
const RUNNABLE: u32 = 1;
const START: u32 = 0x1f_0000 | RUNNABLE;
const POLL_AREA_VALID: u32 = 1 << 28;
const COMMIT: u32 = 0x1f0_0000;

/// The GPFIFO entry for a pushbuffer of this many words.
pub fn gpfifo_entry(address: u64, words: usize) -> u64 {
    address | (words as u64) << 42
}

/// An open channel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Channel {
    /// Its number.
    pub id: u8,
    /// Its instance block.
    pub instance: Buffer,
    /// Its ring, followed by its fence word and pushbuffer.
    pub ring: Mapping,
}

/// The end of a submission.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fence {
    channel: u8,
    sequence: u32,
}

#[derive(Debug)]
pub(super) struct State {
    pub channel: Channel,
    pub killed: Option<Fault>,
    /// The graphics context and what it points to.
    context: [Mapping; 3],
    put: u32,
    /// Bytes of pushbuffer ever used, counting those skipped at its end.
    pushed: u64,
    /// The last fence that an interrupt announced.
    signalled: u32,
    /// Where each submission after that one starts, on the scale of `pushed`.
    running: VecDeque<u64>,
}

#[derive(Debug, Default)]
pub(super) struct Fifo {
    pub channels: BTreeMap<u8, State>,
    /// The VRAM behind the poll area.
    userd: u64,
    /// Two playlists, written in turn.
    playlists: [u64; 2],
}

impl<B: Bus> Driver<B> {
    pub(super) fn start_fifo(&mut self) -> Result<()> {
        let userd = self.allocate(Place::Vram, u64::from(CHANNELS) * PAGE)?.address;
        let pages = (0..u64::from(CHANNELS)).map(|id| pte::to(Place::Vram, userd + id * PAGE));
        self.map_in_bar(Bar::One, 0, &pages.collect::<Vec<_>>())?;
        let playlists = self.allocate(Place::Vram, 2 * PAGE)?.address;
        self.fifo.userd = userd;
        self.fifo.playlists = [playlists, playlists + PAGE];
        self.reset_fifo();
        Ok(())
    }

    pub(super) fn reset_fifo(&mut self) {
        self.reset_unit(reg::UNIT_FIFO);
        self.write(reg::PBDMA_ENABLE, (1 << PBDMAS) - 1);
        self.write(reg::FIFO_PBDMAS, (1 << PBDMAS) - 1);
        for (register, pbdma) in (reg::ENGINE_PBDMA..).step_by(4).zip(ENGINE_PBDMAS) {
            self.write(register, !(1 << pbdma));
        }
        for stride in (0..PBDMAS).map(|pbdma| pbdma * reg::PBDMA_STRIDE) {
            self.write(reg::PBDMA_INTERRUPTS + stride, u32::MAX);
            self.write(reg::PBDMA_INTERRUPT_ENABLE + stride, PBDMA_INTERRUPTS);
        }
        self.modify(reg::FIFO_ENABLE, 0, 1);
        self.write(reg::POLL_AREA, POLL_AREA_VALID);
        self.write(reg::FIFO_INTERRUPTS, u32::MAX);
        self.write(reg::FIFO_INTERRUPT_ENABLE, u32::MAX);
        self.write(reg::ENGINE_INTERRUPT_ENABLE, 1);
    }

    /// Opens a channel and queues the binding of its classes.
    pub fn open_channel(&mut self, space: Space) -> Result<Channel> {
        let channel = self.prepare_channel(space)?;
        self.start_channel(channel)?;
        self.submit(channel, Commands::new().bind_classes())?;
        Ok(channel)
    }

    /// Builds a channel's structures without telling the GPU.
    pub fn prepare_channel(&mut self, space: Space) -> Result<Channel> {
        let id = (0..CHANNELS).find(|id| !self.fifo.channels.contains_key(id));
        let id = id.ok_or(Error::NoChannel)?;
        let ring = self.create(space, Place::Ram, PUSH_OFFSET + PUSH_BYTES)?;
        self.store(ring.buffer, FENCE_OFFSET, &[0])?;
        let userd = self.fifo.userd + u64::from(id) * PAGE;
        self.write_instance(userd + u64::from(reg::GP_GET), &[0, 0])?;

        let instance = self.new_instance(space)?;
        let ring_and_order = ring.address | u64::from(RING_ENTRIES.ilog2()) << 48;
        self.write_instance(instance.address + INSTANCE_USERD, &words(userd))?;
        self.write_instance(instance.address + INSTANCE_RING, &words(ring_and_order))?;
        for (offset, value) in INSTANCE_CONSTANTS {
            self.write_instance(instance.address + offset, &[value])?;
        }
        let context = self.attach_context(space, instance, &[])?;

        let channel = Channel { id, instance, ring };
        let running = VecDeque::new();
        let state =
            State { channel, killed: None, context, put: 0, pushed: 0, signalled: 0, running };
        self.fifo.channels.insert(id, state);
        Ok(channel)
    }

    /// An instance block that names only its address space.
    pub(super) fn new_instance(&mut self, space: Space) -> Result<Buffer> {
        let instance = self.allocate_cleared(PAGE)?;
        let pointers = [words(space.directory), words(SPACE_BYTES - 1)];
        self.write_instance(instance.address + INSTANCE_DIRECTORY, pointers.as_flattened())?;
        Ok(instance)
    }

    /// Binds a prepared channel, starts it and puts it in the playlist.
    pub fn start_channel(&mut self, channel: Channel) -> Result<()> {
        let entry = table_entry(channel.id);
        self.flush_writes()?;
        self.write(entry, BOUND | (channel.instance.address >> 12) as u32);
        self.write(entry + 4, START);
        self.commit_playlist()
    }

    pub(super) fn clear_runnable(&mut self, id: u8) {
        self.modify(table_entry(id) + 4, RUNNABLE, 0);
    }

    /// Stops a channel and waits until it is off the GPU.
    pub(super) fn stop_channel(&mut self, id: u8) -> Result<()> {
        self.clear_runnable(id);
        self.write(reg::PREEMPT, id.into());
        self.poll(reg::PREEMPT, |status| status & reg::PENDING == 0)
    }

    /// Closes a channel, whatever it has queued, and frees its memory.
    pub fn close_channel(&mut self, channel: Channel) -> Result<()> {
        self.stop_channel(channel.id)?;
        let state = self.fifo.channels.remove(&channel.id);
        self.commit_playlist()?;
        self.write(table_entry(channel.id), 0);
        self.free(channel.instance);
        let context = state.into_iter().flat_map(|state| state.context);
        context.chain([channel.ring]).try_for_each(|mapping| self.destroy(mapping))
    }

    /// Commits a playlist of every live channel.
    pub fn commit_playlist(&mut self) -> Result<()> {
        let live = self.fifo.channels.iter().filter(|(_, state)| state.killed.is_none());
        let ids: Vec<u32> = live.map(|(&id, _)| id.into()).collect();
        self.commit_playlist_of(&ids)
    }

    /// Commits a playlist of these channel numbers.
    pub fn commit_playlist_of(&mut self, ids: &[u32]) -> Result<()> {
        self.fifo.playlists.reverse();
        let address = self.fifo.playlists[0];
        self.write_instance(address, &ids.iter().flat_map(|&id| [id, 4]).collect::<Vec<_>>())?;
        self.flush_writes()?;
        self.write(reg::PLAYLIST, (address >> 12) as u32);
        self.write(reg::PLAYLIST_COMMIT, COMMIT | ids.len() as u32);
        self.poll(reg::PLAYLIST_STATUS, |status| status & reg::PENDING == 0)
    }

    fn state(&mut self, id: u8) -> &mut State {
        self.fifo.channels.get_mut(&id).expect("the channel was opened here and not closed")
    }

    /// Queues commands and a fence after them. It does not wait.
    pub fn submit(&mut self, channel: Channel, commands: Commands) -> Result<Fence> {
        let state = self.state(channel.id);
        if let Some(fault) = state.killed {
            return Err(Error::Killed(fault));
        }
        let sequence = state.signalled + state.running.len() as u32 + 1;
        let commands = commands.release(channel.ring.address + FENCE_OFFSET, sequence).interrupt();

        let bytes = commands.words.len() as u64 * 4;
        let wraps = state.pushed % PUSH_BYTES + bytes > PUSH_BYTES;
        let start = if wraps { state.pushed.next_multiple_of(PUSH_BYTES) } else { state.pushed };
        let oldest = state.running.front().copied().unwrap_or(start);
        if start + bytes - oldest > PUSH_BYTES || state.running.len() + 1 >= RING_ENTRIES as usize {
            return Err(Error::Full);
        }
        state.pushed = start + bytes;
        state.running.push_back(start);

        let offset = PUSH_OFFSET + start % PUSH_BYTES;
        self.store(channel.ring.buffer, offset, &commands.words)?;
        let entry = gpfifo_entry(channel.ring.address + offset, commands.words.len());
        self.submit_entry(channel, entry)?;
        Ok(Fence { channel: channel.id, sequence })
    }

    /// Puts any entry on a channel's ring, without checking for room, and rings the doorbell.
    /// Returns the entry's index.
    pub fn submit_entry(&mut self, channel: Channel, entry: u64) -> Result<u32> {
        let state = self.state(channel.id);
        let (index, put) = (state.put, (state.put + 1) % RING_ENTRIES);
        state.put = put;
        self.store(channel.ring.buffer, u64::from(index) * 8, &words(entry))?;
        self.bus.write(Bar::One, u32::from(channel.id) * PAGE as u32 + reg::GP_PUT, put);
        Ok(index)
    }

    /// Reads every channel's fence word. Only the interrupt handler does, so that a lost
    /// interrupt shows as a timeout.
    pub(super) fn read_fences(&mut self) {
        for state in self.fifo.channels.values_mut() {
            let mut word = [0];
            self.bus.read_ram(state.channel.ring.buffer.address + FENCE_OFFSET, &mut word);
            while state.signalled < word[0] && state.running.pop_front().is_some() {
                state.signalled += 1;
            }
        }
    }

    /// Handles any interrupt, and says whether the GPU has passed a fence.
    pub fn is_done(&mut self, fence: Fence) -> Result<bool> {
        self.handle_interrupts()?;
        let state = self.state(fence.channel);
        match state.killed {
            _ if state.signalled >= fence.sequence => Ok(true),
            Some(fault) => Err(Error::Killed(fault)),
            None => Ok(false),
        }
    }

    /// Sleeps until the GPU has passed a fence, for at most `limit_ns`.
    pub fn wait(&mut self, fence: Fence, limit_ns: u64) -> Result<()> {
        let deadline = self.bus.now() + limit_ns;
        while !self.is_done(fence)? {
            if self.bus.now() >= deadline {
                return Err(Error::Timeout);
            }
            self.bus.sleep(deadline);
        }
        Ok(())
    }

    /// Submits commands and waits for them, for at most a minute.
    pub fn run(&mut self, channel: Channel, commands: Commands) -> Result<()> {
        let fence = self.submit(channel, commands)?;
        self.wait(fence, 60 * crate::SECOND)
    }
}

/// The first of a channel's two registers in the channel table.
pub(super) fn table_entry(id: u8) -> u32 {
    reg::CHANNEL_TABLE + 8 * u32::from(id)
}
