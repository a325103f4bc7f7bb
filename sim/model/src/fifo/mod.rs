//! PFIFO: the channel table, the playlist, and their registers.

mod interrupts;
mod pusher;
mod schedule;
mod state;

pub(crate) use interrupts::FaultUnit;

use crate::engine::EngineId;
use crate::memory::{Fault, PAGE, Physical, Reason};
use crate::words::{self, Store, bit, bits};
use crate::{Activity, Bus, Gpu, Origin, Unit};
use interrupts::Interrupts;

const CHANNELS: usize = 128;

const POLL_AREA: u32 = 0x2254;
const PLAYLIST_ADDRESS: u32 = 0x2270;
const PLAYLIST_COMMIT: u32 = 0x2274;
const ACTIVE_PLAYLIST_ADDRESS: u32 = 0x2278;
const ACTIVE_PLAYLIST_LENGTH: u32 = 0x227c;
const FAULTED_ENGINES: u32 = 0x262c;
const BLOCKED_ENGINES: u32 = 0x2630;
const PREEMPT: u32 = 0x2634;
const ENGINE_STATUS: u32 = 0x2640;
const ENGINE_STATUS_END: u32 = 0x2658;
const INJECT_FAULT: u32 = 0x2a30;
const INJECT_FAULT_END: u32 = 0x2a48;
const CHANNEL_TABLE: u32 = 0x3000;
const CHANNEL_TABLE_END: u32 = CHANNEL_TABLE + 8 * CHANNELS as u32;

/// What keeps a channel from going on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Wait {
    #[default]
    Nothing,
    /// Its turn on this engine.
    Engine(EngineId),
    Semaphore,
    /// The driver, to clear this PBDMA's interrupt.
    Pbdma(usize),
    /// The driver, to take another channel's fault out of the record.
    FaultRecord,
    /// It has faulted, and must be bound again.
    Recovery,
}

/// An entry of the channel table. All else about a channel is in its instance block.
#[derive(Clone, Copy, Debug, Default)]
struct Channel {
    binding: u32,
    started: bool,
    listed: bool,
    /// GP_PUT, as of the last doorbell.
    put: u32,
    /// It may have commands left.
    pending: bool,
    wait: Wait,
}

impl Channel {
    fn instance(&self) -> Option<Physical> {
        bit(self.binding, 31).then(|| Physical::from_register(self.binding))
    }

    fn schedulable(&self) -> bool {
        self.started && self.listed && self.instance().is_some()
    }
}

fn origin(channel: u8, instance: Physical) -> Origin {
    Origin { unit: Unit::ChannelState, channel: Some(channel), instance: Some(instance.address) }
}

#[derive(Debug)]
pub(crate) struct Fifo {
    channels: [Channel; CHANNELS],
    /// Channel ids, each at most once.
    playlist: Vec<u8>,
    /// The channel that each engine loaded last, by engine number.
    last_user: [u8; EngineId::Copy as usize + 1],
    poll_area: Option<u64>,
    /// Masks of engines that get no methods: after a fault, and by the driver's wish.
    faulted_engines: u32,
    blocked_engines: u32,
    interrupts: Interrupts,
    registers: Store,
}

impl Fifo {
    pub fn new() -> Self {
        Self {
            channels: [Channel::default(); CHANNELS],
            playlist: Vec::new(),
            last_user: [u8::MAX; _],
            poll_area: None,
            faulted_engines: 0,
            blocked_engines: 0,
            interrupts: Interrupts::new(),
            registers: Store::default(),
        }
    }

    pub fn interrupting(&self) -> bool {
        self.interrupts.pending()
    }

    /// The channel whose GP_PUT this write within one page of BAR1 touches.
    pub fn doorbell_at(&self, offset: u64, len: usize) -> Option<u8> {
        let channel = offset.checked_sub(self.poll_area?)? / PAGE;
        let start = offset % PAGE;
        let touches = start < state::USERD_GP_PUT + 4 && start + len as u64 > state::USERD_GP_PUT;
        (touches && channel < CHANNELS as u64).then_some(channel as u8)
    }

    /// Stops scheduling on an engine that has faulted, and stops the channel that was on it.
    pub fn stop_after_fault(&mut self, engine: EngineId, culprit: Option<(u8, Physical)>) {
        self.faulted_engines |= 1 << engine as u32;
        if let Some((id, instance)) = culprit
            && self.channel(id).instance() == Some(instance)
        {
            self.channel_mut(id).wait = Wait::Recovery;
        }
    }

    fn channel(&self, id: u8) -> &Channel {
        &self.channels[usize::from(id) % CHANNELS]
    }

    fn channel_mut(&mut self, id: u8) -> &mut Channel {
        &mut self.channels[usize::from(id) % CHANNELS]
    }
}

impl Gpu {
    pub(crate) fn read_fifo(&self, register: u32) -> u32 {
        let fifo = &self.fifo;
        match register {
            FAULTED_ENGINES => fifo.faulted_engines,
            BLOCKED_ENGINES => fifo.blocked_engines,
            PREEMPT => {
                let id = bits(fifo.registers.get(PREEMPT), 6, 0);
                let pending = EngineId::ALL.into_iter().any(|engine| {
                    let resident = self.engine(engine).seat().resident;
                    resident.is_some_and(|r| r.leaving && r.channel == Some(id as u8))
                });
                id | u32::from(pending) << 20
            }
            ENGINE_STATUS..ENGINE_STATUS_END => {
                EngineId::from_number((register - ENGINE_STATUS) / 4).map_or(0, |engine| {
                    let engine = self.engine(engine);
                    u32::from(engine.busy()) << 28 | u32::from(engine.seat().channel().unwrap_or(0))
                })
            }
            CHANNEL_TABLE..CHANNEL_TABLE_END => {
                let channel = fifo.channel(((register - CHANNEL_TABLE) / 8) as u8);
                if register.is_multiple_of(8) { channel.binding } else { channel.started.into() }
            }
            _ => fifo.interrupts.read(register).unwrap_or_else(|| fifo.registers.get(register)),
        }
    }

    pub(crate) fn write_fifo(&mut self, bus: &mut dyn Bus, register: u32, value: u32) {
        if self.fifo.interrupts.write(register, value) {
            return;
        }
        self.fifo.registers.set(register, value);
        match register {
            POLL_AREA => {
                self.fifo.poll_area = bit(value, 28).then(|| u64::from(bits(value, 27, 0)) * PAGE);
            }
            PLAYLIST_COMMIT => self.commit_playlist(bus, bits(value, 11, 0)),
            FAULTED_ENGINES => self.fifo.faulted_engines = 0,
            BLOCKED_ENGINES => self.fifo.blocked_engines = value,
            PREEMPT => self.dismiss(bits(value, 6, 0) as u8),
            INJECT_FAULT..INJECT_FAULT_END if bit(value, 8) => {
                if let Some(engine) = EngineId::from_number((register - INJECT_FAULT) / 4) {
                    let fault = Fault { address: 0, reason: Reason::NoTable, write: false };
                    self.stop_engine(bus, engine, fault);
                }
            }
            CHANNEL_TABLE..CHANNEL_TABLE_END => {
                let id = ((register - CHANNEL_TABLE) / 8) as u8;
                let channel = self.fifo.channel_mut(id);
                let rebound = register.is_multiple_of(8);
                if rebound {
                    *channel = Channel { binding: value, wait: Wait::Nothing, ..*channel };
                } else {
                    channel.started = bit(value, 0);
                }
                if rebound || !channel.started {
                    self.dismiss(id);
                }
                if rebound || bit(value, 0) {
                    self.fetch_put(bus, id);
                }
            }
            _ => {}
        }
        self.unload_leavers(bus);
    }

    /// Reads a channel's GP_PUT from its USERD.
    pub(crate) fn fetch_put(&mut self, bus: &mut dyn Bus, id: u8) {
        let channel = self.fifo.channel_mut(id);
        if let Some(instance) = channel.instance() {
            channel.put =
                state::read_put(&mut self.memory.port(bus, origin(id, instance)), instance);
            channel.pending = true;
            self.activity = Activity::Runnable;
        }
    }

    fn commit_playlist(&mut self, bus: &mut dyn Bus, length: u32) {
        let fifo = &mut self.fifo;
        let address = fifo.registers.get(PLAYLIST_ADDRESS);
        fifo.registers.set(ACTIVE_PLAYLIST_ADDRESS, address);
        fifo.registers.set(ACTIVE_PLAYLIST_LENGTH, length);
        let mut entries = vec![0; length as usize * 8];
        let mut port = self.memory.port(bus, Unit::Playlist);
        port.read_physical(Physical::from_register(address), &mut entries);

        fifo.playlist.clear();
        fifo.channels.iter_mut().for_each(|channel| channel.listed = false);
        for entry in entries.chunks(8) {
            let id = bits(words::get(entry, 0), 6, 0) as u8;
            if !std::mem::replace(&mut fifo.channel_mut(id).listed, true) {
                fifo.playlist.push(id);
            }
        }
        for engine in EngineId::ALL {
            if let Some(id) = self.engine(engine).seat().channel()
                && !self.fifo.channel(id).listed
            {
                self.dismiss(id);
            }
        }
    }
}
