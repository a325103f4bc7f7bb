//! FECS, the falcon that switches contexts, as it behaves with nouveau's firmware.

use super::Graph;
use super::context::{CONTEXT_BYTES, Context};
use super::errors::{Error, FirmwareError};
use crate::board::{PARTITIONS, TPCS};
use crate::engine::{Engine, EngineId, Resident};
use crate::falcon::Falcon;
use crate::memory::{Fault, Physical, Port};
use crate::words::{self, bit};
use crate::work::{Budget, WORD_COST};
use crate::{Bus, Gpu, Unit};

const INTERRUPT_SET: u32 = 0x000;
const INTERRUPT_SWITCH: u32 = 8;
const COMMAND_DATA: u32 = 0x500;
const COMMAND: u32 = 0x504;
const COMMAND_SET_CHANNEL: u32 = 1;
const COMMAND_SAVE: u32 = 2;
const UNIT_COUNTS: u32 = 0x604;
const MAILBOX_DONE: u32 = 0x800;
const MAILBOX_SIZE: u32 = 0x804;
const MAILBOX_CLASS: u32 = 0x808;
const MAILBOX_METHOD: u32 = 0x80c;
const MAILBOX_DATA: u32 = 0x810;
const MAILBOX_ERROR: u32 = 0x814;
const MAILBOX_SET: u32 = 0x820;
const MAILBOX_CLEAR: u32 = 0x840;
const MAILBOX_CLEAR_END: u32 = 0x860;
const CURRENT_CHANNEL: u32 = 0xb00;
const NEXT_CHANNEL: u32 = 0xb04;
const ERROR_STATUS: u32 = 0xc18;
const ERROR_CLEAR: u32 = 0xc20;
const VALID: u32 = 1 << 31;
const DONE: u32 = 1 << 31;
/// FECS reaches every register.
const REGISTER_MASK: u32 = 0x01ff_fffc;

/// The rest of an mmio list.
#[derive(Clone, Copy, Debug)]
struct MmioList {
    address: u64,
    entries: u32,
}

#[derive(Debug)]
pub(super) struct Fecs {
    falcon: Falcon,
    /// The GPCs' falcons, which FECS starts.
    pub gpccs: Falcon,
    ready: bool,
    list: Option<MmioList>,
}

impl Fecs {
    pub fn new() -> Self {
        let (falcon, gpccs) = (Falcon::new(0x4000, 0x1000), Falcon::new(0x2000, 0x800));
        Self { falcon, gpccs, ready: false, list: None }
    }

    pub fn ready(&self) -> bool {
        self.ready
    }

    pub fn in_mmio_list(&self) -> bool {
        self.list.is_some()
    }

    pub fn read(&mut self, offset: u32) -> u32 {
        match offset {
            UNIT_COUNTS => PARTITIONS << 16 | TPCS.len() as u32,
            _ => self.falcon.read(offset),
        }
    }

    /// Fills the mailboxes that describe an error.
    pub fn post_error(&mut self, code: u32, class: u32, location: u32, data: u32) {
        let registers = &mut self.falcon.registers;
        registers.set(MAILBOX_ERROR, code);
        registers.set(MAILBOX_CLASS, class);
        registers.set(MAILBOX_METHOD, location);
        registers.set(MAILBOX_DATA, data);
        registers.set_bits(ERROR_STATUS, 1);
    }

    fn show_channel(&mut self, instance: Physical) {
        self.falcon.registers.set(CURRENT_CHANNEL, VALID | instance.to_register());
        self.falcon.registers.set(NEXT_CHANNEL, VALID | instance.to_register());
    }
}

impl Graph {
    pub(super) fn load_context(
        &mut self,
        port: &mut Port<'_>,
        resident: &Resident,
    ) -> Result<(), Fault> {
        port.counters().context_switches += 1;
        self.fecs.show_channel(resident.instance);
        let mut header = [0; 8];
        port.read(resident.context, &mut header)?;
        if !self.context.load(port, resident.context)? {
            self.seat.stuck = true;
            self.raise(port, Error::Firmware(FirmwareError::BadContext));
            return Ok(());
        }
        let (entries, address) = (words::get(&header, 0), u64::from(words::get(&header, 4)) << 8);
        self.fecs.list = (entries != 0).then_some(MmioList { address, entries });
        Ok(())
    }

    pub(super) fn save_context(
        &mut self,
        port: &mut Port<'_>,
        resident: &Resident,
    ) -> Result<(), Fault> {
        self.context.save(port, resident.context)?;
        self.fecs.falcon.registers.clear_bits(CURRENT_CHANNEL, VALID);
        self.fecs.falcon.registers.clear_bits(NEXT_CHANNEL, VALID);
        Ok(())
    }
}

impl Gpu {
    pub(super) fn write_fecs(&mut self, bus: &mut dyn Bus, offset: u32, value: u32) {
        let fecs = &mut self.graph.fecs;
        let registers = &mut fecs.falcon.registers;
        match offset {
            MAILBOX_SET..MAILBOX_CLEAR => {
                registers.set_bits(offset - MAILBOX_SET + MAILBOX_DONE, value);
            }
            MAILBOX_CLEAR..MAILBOX_CLEAR_END => {
                registers.clear_bits(offset - MAILBOX_CLEAR + MAILBOX_DONE, value);
            }
            ERROR_CLEAR => registers.clear_bits(ERROR_STATUS, value),
            COMMAND if fecs.ready => self.fecs_command(bus, value),
            // A faked request for a switch to no channel saves the golden context.
            INTERRUPT_SET if fecs.ready && bit(value, INTERRUPT_SWITCH) => {
                if registers.get(NEXT_CHANNEL) & VALID == 0 && !self.graph.busy() {
                    self.unload(bus, EngineId::Graph);
                }
            }
            _ => {
                if fecs.falcon.write(offset, value) && fecs.gpccs.has_code() {
                    fecs.ready = true;
                    fecs.falcon.registers.set_bits(MAILBOX_DONE, DONE);
                    fecs.falcon.registers.set(MAILBOX_SIZE, CONTEXT_BYTES as u32);
                }
            }
        }
    }

    /// A command that comes while the engine is busy gets no answer.
    fn fecs_command(&mut self, bus: &mut dyn Bus, command: u32) {
        let graph = &mut self.graph;
        if graph.busy() {
            return;
        }
        let mut port = self.memory.port(bus, Unit::ContextSwitch);
        match command {
            COMMAND_SET_CHANNEL => {
                let instance =
                    Physical::from_register(graph.fecs.falcon.registers.get(COMMAND_DATA));
                graph.seat.resident = Some(Resident::read(&mut port, EngineId::Graph, instance));
                graph.context = Context::new();
                graph.fecs.show_channel(instance);
            }
            COMMAND_SAVE => self.unload(bus, EngineId::Graph),
            _ => return graph.raise(&mut port, Error::Firmware(FirmwareError::BadCommand)),
        }
        self.graph.fecs.falcon.registers.set_bits(MAILBOX_DONE, DONE);
    }

    /// Writes the registers that a newly loaded context lists, unchecked, then empties the list.
    pub(crate) fn run_mmio_list(&mut self, bus: &mut dyn Bus, budget: &mut Budget) {
        // Each write may change anything, so nothing is carried from one entry to the next.
        while let Some(MmioList { address, entries }) = self.graph.fecs.list
            && let Some(resident) = self.graph.seat.resident
            && self.graph.runnable()
        {
            budget.spend(WORD_COST);
            let mut entry = [0; 8];
            let fetched = self.on_engine(bus, EngineId::Graph, |_, port, _| match entries {
                0 => port.as_unit(Unit::ContextSwitch, true).write(resident.context, &[0; 4]),
                _ => port.as_unit(Unit::MmioList, true).read(address, &mut entry),
            });
            if !fetched || entries == 0 {
                self.graph.fecs.list = None;
                return;
            }
            self.graph.fecs.list = Some(MmioList { address: address + 8, entries: entries - 1 });
            let (register, value) = (words::get(&entry, 0) & REGISTER_MASK, words::get(&entry, 4));
            self.write_register(bus, resident.origin(Unit::MmioList), register, value);
            if budget.left() == 0 {
                return;
            }
        }
    }
}
