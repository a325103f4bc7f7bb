//! One turn of a channel on a PBDMA: GPFIFO entries, pushbuffer words and host methods.
//!
//! Invariant: a word is consumed only once it has had its effect, so a channel that must wait
//! takes the same word up again in a later turn.

use super::interrupts::{Exception, FaultUnit};
use super::state::{Open, State};
use super::{Wait, origin};
use crate::engine::{EngineId, Method};
use crate::memory::{Fault, PAGE, Physical, Port, Space};
use crate::words::{self, bit, bits};
use crate::work::{Budget, WORD_COST};
use crate::{Bus, Gpu, Unit};

/// A turn ends after this many fetches, each of one entry or of this many words at most.
const TURN_FETCHES: usize = 8;
const FETCH_WORDS: usize = 64;

/// Types of method header. The first and third are those of older GPUs.
const OLD_INCREMENTING: u32 = 0;
const INCREMENTING: u32 = 1;
const OLD_FIXED: u32 = 2;
const FIXED: u32 = 3;
const IMMEDIATE: u32 = 4;
const INCREMENT_ONCE: u32 = 5;
const END_ENTRY: u32 = 7;

const NOP: u32 = 0x08;
const SEMAPHORE_HIGH: u32 = 0x10;
const SEMAPHORE_LOW: u32 = 0x14;
const SEMAPHORE_VALUE: u32 = 0x18;
const SEMAPHORE_EXECUTE: u32 = 0x1c;
const FENCE_INTERRUPT: u32 = 0x20;
const FLUSH: u32 = 0x24;
const MEMORY_OPERAND: u32 = 0x28;
const MEMORY_OPERATION: u32 = 0x2c;
const INVALIDATE_TLB: u32 = 9;
const SET_REFERENCE: u32 = 0x50;
const CHECK_CRC: u32 = 0x7c;
const YIELD: u32 = 0x80;
const FIRST_ENGINE_METHOD: u32 = 0x100;

/// Operations of `SEMAPHORE_EXECUTE`, and its bit that leaves out the timestamp.
const ACQUIRE_EQUAL: u32 = 1;
const RELEASE: u32 = 2;
const ACQUIRE_AT_LEAST: u32 = 4;
const ACQUIRE_ANY_BIT: u32 = 8;
const SHORT: u32 = 24;

/// Why the current word has had no effect.
enum Stop {
    Wait(Wait),
    Fault(Fault),
}

impl From<Fault> for Stop {
    fn from(fault: Fault) -> Self {
        Self::Fault(fault)
    }
}

struct Turn<'a> {
    gpu: &'a mut Gpu,
    bus: &'a mut dyn Bus,
    budget: &'a mut Budget,
    id: u8,
    instance: Physical,
    space: Space,
    state: State,
    /// The engine that the channel was given in this turn.
    granted: Option<EngineId>,
    /// The last word ended the turn.
    over: bool,
}

impl Gpu {
    /// Runs a channel until it must wait, has nothing left, or has had a fair share.
    pub(super) fn take_turn(&mut self, bus: &mut dyn Bus, id: u8, budget: &mut Budget) {
        let channel = self.fifo.channel_mut(id);
        let Some(instance) = channel.instance() else { return };
        channel.wait = Wait::Nothing;
        let mut port = self.memory.port(bus, origin(id, instance));
        let (loaded, space) = (State::load(&mut port, instance), port.read_space(instance));
        let state = loaded.clone();
        let mut turn =
            Turn { gpu: self, bus, budget, id, instance, space, state, granted: None, over: false };
        let result = turn.run();
        let state = turn.state;
        if state != loaded {
            state.save(&mut self.memory.port(bus, origin(id, instance)), instance);
        }
        let wait = match result {
            Ok(()) => return,
            Err(Stop::Wait(wait)) => wait,
            Err(_) if self.fifo.interrupts.holds_fault(FaultUnit::Fifo) => Wait::FaultRecord,
            Err(Stop::Fault(fault)) => {
                self.raise_fault(bus, FaultUnit::Fifo, instance, fault);
                Wait::Recovery
            }
        };
        let channel = self.fifo.channel_mut(id);
        if channel.wait != Wait::Recovery {
            channel.wait = wait;
        }
    }
}

impl Turn<'_> {
    fn port(&mut self) -> Port<'_> {
        let mut port = self.gpu.memory.port(self.bus, origin(self.id, self.instance));
        port.origin.unit = Unit::Pbdma;
        port.space = self.space;
        port.privileged = self.state.privileged;
        port
    }

    fn run(&mut self) -> Result<(), Stop> {
        if !self.state.has_signature() {
            return self.give_up(Exception::BadSignature);
        }
        for _ in 0..TURN_FETCHES {
            if self.state.get < self.state.end {
                self.fetch_words()?;
            } else {
                self.fetch_entry()?;
            }
            if self.over {
                break;
            }
        }
        Ok(())
    }

    fn fetch_entry(&mut self) -> Result<(), Stop> {
        let (ring, entries) = self.state.ring();
        let (get, put) = (self.state.gp_get, self.gpu.fifo.channel(self.id).put);
        if u64::from(get.max(put)) >= entries {
            return self.give_up(Exception::PutPastRing);
        }
        if get == put {
            self.gpu.fifo.channel_mut(self.id).pending = false;
            self.over = true;
            return Ok(());
        }
        let mut entry = [0; 8];
        self.port().as_unit(Unit::Gpfifo, true).read(ring + u64::from(get) * 8, &mut entry)?;
        let (low, high) = (words::get(&entry, 0), words::get(&entry, 4));
        match bits(high, 30, 10) {
            // A control entry: a no-op, or one of two checks of a CRC.
            0 if matches!(high & 0xff, 0 | 2 | 3) => {}
            0 => self.raise(Exception::BadEntry, Method::default())?,
            length => {
                self.state.get = words::address(high, low & !3);
                self.state.end = self.state.get + u64::from(length) * 4;
                self.state.privileged = bit(high, 8);
            }
        }
        self.state.gp_get = ((u64::from(get) + 1) % entries) as u32;
        self.budget.spend(WORD_COST);
        Ok(())
    }

    fn fetch_words(&mut self) -> Result<(), Stop> {
        let get = self.state.get;
        let mut buffer = [0; FETCH_WORDS * 4];
        let len = (self.state.end - get).min(PAGE - get % PAGE).min(buffer.len() as u64);
        let buffer = &mut buffer[..len as usize];
        self.port().read(get, buffer)?;
        for word in buffer.chunks(4).map(|word| words::get(word, 0)) {
            match self.state.open.words_left {
                0 => self.header(word)?,
                _ => self.data(word)?,
            }
            self.state.get += 4;
            self.budget.spend(WORD_COST);
            if self.over || self.state.get >= self.state.end {
                break;
            }
        }
        Ok(())
    }

    fn header(&mut self, word: u32) -> Result<(), Stop> {
        let (kind, count) = (word >> 29, bits(word, 28, 16));
        let (subchannel, address) = (bits(word, 15, 13), bits(word, 11, 0) * 4);
        match kind {
            INCREMENTING | FIXED | INCREMENT_ONCE => {
                self.state.open = Open { kind, subchannel, address, words_left: count };
            }
            OLD_INCREMENTING | OLD_FIXED if count & 3 == 0 => {
                let (address, words_left) = (word & 0x1ffc, count >> 2);
                self.state.open = Open { kind: kind + 1, subchannel, address, words_left };
            }
            // Masks that choose among linked GPUs.
            OLD_INCREMENTING if count <= 3 => {}
            IMMEDIATE => self.method(Method { subchannel, address, data: count })?,
            END_ENTRY => self.state.end = self.state.get + 4,
            _ => self.raise(Exception::BadHeader, Method { subchannel, address, data: word })?,
        }
        Ok(())
    }

    fn data(&mut self, data: u32) -> Result<(), Stop> {
        let Open { kind, subchannel, address, .. } = self.state.open;
        self.method(Method { subchannel, address, data })?;
        let open = &mut self.state.open;
        open.words_left -= 1;
        if kind != FIXED {
            open.address = (address + 4) & 0x3ffc;
        }
        if kind == INCREMENT_ONCE {
            open.kind = FIXED;
        }
        Ok(())
    }

    fn method(&mut self, method: Method) -> Result<(), Stop> {
        let data = method.data;
        match method.address {
            Method::BIND => {
                self.send(EngineId::from_number(bits(data, 20, 16)), method)?;
                self.state.bind(method.subchannel, bits(data, 20, 16));
            }
            FIRST_ENGINE_METHOD.. => self.send(self.state.engine_of(method.subchannel), method)?,
            SEMAPHORE_HIGH => self.state.semaphore_high = data,
            SEMAPHORE_LOW => self.state.semaphore_low = data,
            SEMAPHORE_VALUE => self.state.semaphore_value = data,
            SEMAPHORE_EXECUTE => self.semaphore(method)?,
            FENCE_INTERRUPT => self.gpu.fifo.interrupts.raise_fence(self.state.current_engine()),
            MEMORY_OPERATION if data >> 27 == INVALIDATE_TLB => {
                self.gpu.memory.flush_tlb(None, false);
            }
            SET_REFERENCE => self.state.reference = data,
            // The model keeps no CRC of methods, which stays 0.
            CHECK_CRC if data != 0 => self.raise(Exception::BadCrc, method)?,
            NOP | FLUSH | MEMORY_OPERAND | MEMORY_OPERATION | CHECK_CRC | YIELD => {}
            _ => self.raise(Exception::IllegalMethod, method)?,
        }
        self.gpu.memory.counters.methods += 1;
        Ok(())
    }

    /// No turn starts or goes on while an engine works for the channel, so a release here
    /// comes after all that went before it.
    fn semaphore(&mut self, method: Method) -> Result<(), Stop> {
        let address = words::address(self.state.semaphore_high, self.state.semaphore_low & !3);
        let wanted = self.state.semaphore_value;
        let acquired = match method.data & 0xf {
            ACQUIRE_EQUAL => self.port().read_word(address)? == wanted,
            RELEASE => return Ok(self.port().release(address, wanted, bit(method.data, SHORT))?),
            ACQUIRE_AT_LEAST => {
                self.port().read_word(address)?.wrapping_sub(wanted).cast_signed() >= 0
            }
            ACQUIRE_ANY_BIT => self.port().read_word(address)? & wanted != 0,
            _ => return self.raise(Exception::BadSemaphore, method),
        };
        if acquired { Ok(()) } else { Err(Stop::Wait(Wait::Semaphore)) }
    }

    /// Gives a method to an engine, or else to the driver.
    fn send(&mut self, engine: Option<EngineId>, method: Method) -> Result<(), Stop> {
        let Some(id) = engine else { return self.raise(Exception::SoftwareMethod, method) };
        if self.granted != engine {
            let timeslice = self.state.timeslice();
            if !self.gpu.claim(self.bus, id, self.id, timeslice, self.budget) {
                return Err(Stop::Wait(Wait::Engine(id)));
            }
            self.granted = engine;
            self.state.set_current_engine(id);
        }
        self.gpu.engine_mut(id).0.seat_mut().privileged = self.state.privileged;
        self.gpu.on_engine(self.bus, id, |engine, port, _| engine.method(port, method));
        self.over = self.gpu.engine(id).busy();
        Ok(())
    }

    /// Calls the driver. The word counts as done, and the channel waits for the answer.
    fn raise(&mut self, what: Exception, method: Method) -> Result<(), Stop> {
        let pbdma = match self.state.current_engine() {
            EngineId::Graph => 0,
            EngineId::Copy => 2,
        };
        let fifo = &mut self.gpu.fifo;
        if fifo.interrupts.holds_exception(pbdma) {
            return Err(Stop::Wait(Wait::Pbdma(pbdma)));
        }
        fifo.interrupts.raise_exception(pbdma, what, self.id, method);
        fifo.channel_mut(self.id).wait = Wait::Pbdma(pbdma);
        self.over = true;
        if what != Exception::SoftwareMethod {
            self.port().error(format_args!("PBDMA: {what:?} in {method:x?}"));
        }
        Ok(())
    }

    /// Calls the driver, and leaves the channel alone until its next doorbell.
    fn give_up(&mut self, what: Exception) -> Result<(), Stop> {
        self.raise(what, Method::default())?;
        self.gpu.fifo.channel_mut(self.id).pending = false;
        Ok(())
    }
}
