//! What PGRAPH and the copy engine have in common: one channel's context at a time, methods
//! in order, and jobs that take several steps.

use crate::fifo::FaultUnit;
use crate::memory::{Fault, Memory, Physical, Port, Space};
use crate::work::Budget;
use crate::{Bus, Gpu, Origin, Unit};

/// An engine, with the number by which PFIFO knows it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum EngineId {
    Graph = 0,
    Copy = 4,
}

impl EngineId {
    pub const ALL: [Self; 2] = [Self::Copy, Self::Graph];

    pub fn from_number(number: u32) -> Option<Self> {
        Self::ALL.into_iter().find(|&engine| engine as u32 == number)
    }

    /// Where an instance block holds the address of this engine's context.
    fn context_pointer(self) -> u64 {
        match self {
            Self::Graph => 0x210,
            Self::Copy => 0x230,
        }
    }

    fn unit(self) -> Unit {
        match self {
            Self::Graph => Unit::Graph,
            Self::Copy => Unit::Copy,
        }
    }
}

/// One word for an engine.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Method {
    pub subchannel: u32,
    /// In bytes: a multiple of 4, below 0x4000.
    pub address: u32,
    pub data: u32,
}

impl Method {
    /// The method that binds a class to a subchannel.
    pub const BIND: u32 = 0;

    /// Subchannel and address, as error registers give them.
    pub fn location(self) -> u32 {
        self.subchannel << 16 | self.address
    }
}

/// The context that an engine holds.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Resident {
    /// None while a driver builds the golden context.
    pub channel: Option<u8>,
    pub instance: Physical,
    pub space: Space,
    /// The virtual address of its image.
    pub context: u64,
    /// When its timeslice ends.
    pub expiry: u64,
    /// It must be saved as soon as the engine is at rest.
    pub leaving: bool,
}

impl Resident {
    /// Reads what `engine` needs from an instance block.
    pub fn read(port: &mut Port<'_>, engine: EngineId, instance: Physical) -> Self {
        let mut port = port.as_unit(Unit::ContextSwitch, true);
        port.origin.instance = Some(instance.address);
        let pointer = port.read_physical64(instance.plus(engine.context_pointer()));
        Self {
            channel: port.origin.channel,
            instance,
            space: port.read_space(instance),
            context: pointer & 0xff_ffff_ff00,
            expiry: 0,
            leaving: false,
        }
    }

    pub fn origin(&self, unit: Unit) -> Origin {
        Origin { unit, channel: self.channel, instance: Some(self.instance.address) }
    }
}

/// Who is on an engine.
#[derive(Debug, Default)]
pub(crate) struct Seat {
    pub resident: Option<Resident>,
    /// A fault or a bad context has stopped the engine, until it is reset.
    pub stuck: bool,
    /// The last method came from a privileged GPFIFO entry.
    pub privileged: bool,
}

impl Seat {
    pub fn channel(&self) -> Option<u8> {
        self.resident.and_then(|resident| resident.channel)
    }

    /// PFIFO was reset: the engine keeps running, but nothing will save its context.
    pub fn forget_channel(&mut self) {
        if let Some(resident) = self.resident.as_mut().filter(|r| r.channel.is_some()) {
            resident.channel = None;
            resident.leaving = true;
        }
    }
}

pub(crate) trait Engine {
    fn seat(&self) -> &Seat;
    fn seat_mut(&mut self) -> &mut Seat;
    /// Whether the driver has set it up and lets it take methods.
    fn enabled(&self) -> bool;
    /// Whether it is in the middle of a method.
    fn working(&self) -> bool;
    /// Whether that method is a shader's launch.
    fn in_shader(&self) -> bool {
        false
    }
    /// Whether it has reported an error and waits for the driver.
    fn halted(&self) -> bool;
    fn load(&mut self, port: &mut Port<'_>, resident: &Resident) -> Result<(), Fault>;
    fn save(&mut self, port: &mut Port<'_>, resident: &Resident) -> Result<(), Fault>;
    fn method(&mut self, port: &mut Port<'_>, method: Method) -> Result<(), Fault>;
    /// Goes on with the current method.
    fn run(&mut self, port: &mut Port<'_>, budget: &mut Budget) -> Result<(), Fault>;

    /// Whether it can neither take a method nor switch contexts.
    fn busy(&self) -> bool {
        self.seat().stuck || self.working() || self.halted()
    }

    /// Whether `run` would get anything done.
    fn runnable(&self) -> bool {
        self.working() && !self.seat().stuck && !self.halted()
    }
}

impl Gpu {
    pub(crate) fn engine(&self, id: EngineId) -> &dyn Engine {
        match id {
            EngineId::Graph => &self.graph,
            EngineId::Copy => &self.copy,
        }
    }

    pub(crate) fn engine_mut(&mut self, id: EngineId) -> (&mut dyn Engine, &mut Memory) {
        match id {
            EngineId::Graph => (&mut self.graph, &mut self.memory),
            EngineId::Copy => (&mut self.copy, &mut self.memory),
        }
    }

    /// Lets an engine act in its resident's address space. A fault stops engine and channel.
    /// Returns whether it went well.
    pub(crate) fn on_engine(
        &mut self,
        bus: &mut dyn Bus,
        id: EngineId,
        action: impl FnOnce(&mut dyn Engine, &mut Port<'_>, &Resident) -> Result<(), Fault>,
    ) -> bool {
        let (engine, memory) = self.engine_mut(id);
        let Some(resident) = engine.seat().resident else { return false };
        let mut port = memory.port(bus, resident.origin(id.unit()));
        port.space = resident.space;
        port.privileged = engine.seat().privileged;
        let Err(fault) = action(engine, &mut port, &resident) else { return true };
        self.stop_engine(bus, id, fault);
        false
    }

    pub(crate) fn stop_engine(&mut self, bus: &mut dyn Bus, id: EngineId, fault: Fault) {
        let seat = self.engine_mut(id).0.seat_mut();
        seat.stuck = true;
        let (channel, instance) = (seat.channel(), seat.resident.map(|r| r.instance));
        self.fifo.stop_after_fault(id, channel.zip(instance));
        self.raise_fault(bus, FaultUnit::of(id), instance.unwrap_or_default(), fault);
    }

    /// Saves the resident context and empties the seat.
    pub(crate) fn unload(&mut self, bus: &mut dyn Bus, id: EngineId) {
        self.on_engine(bus, id, |engine, port, resident| {
            engine.save(&mut port.as_unit(Unit::ContextSwitch, true), resident)?;
            engine.seat_mut().resident = None;
            Ok(())
        });
    }

    /// Puts a context in the empty seat.
    pub(crate) fn load(&mut self, bus: &mut dyn Bus, id: EngineId, resident: Resident) {
        self.engine_mut(id).0.seat_mut().resident = Some(resident);
        self.on_engine(bus, id, |engine, port, resident| {
            engine.load(&mut port.as_unit(Unit::ContextSwitch, true), resident)
        });
    }
}
