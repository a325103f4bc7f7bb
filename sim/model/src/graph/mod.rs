//! PGRAPH: its registers, and the order in which its parts work.

mod classes;
mod clear;
mod compute;
mod condition;
mod context;
mod errors;
mod fecs;
mod m2mf;
mod macros;
mod missing;
mod reports;

pub use context::CONTEXT_BYTES;

use gxen_shader::Launch;

use crate::board::TPCS;
use crate::engine::{Engine, Method, Resident, Seat};
use crate::memory::{Fault, Port};
use crate::transfer::Transfer;
use crate::words::{Store, bit, bits};
use crate::work::Budget;
use crate::{Bus, Gpu};
use context::{Class, Context};
use errors::Errors;
use fecs::Fecs;

/// Bit 0 lets methods in. An error clears it.
const FIFO_CONTROL: u32 = 0x40_0500;
const ENGINE_STATUS: u32 = 0x40_060c;
const STATUS: u32 = 0x40_0700;
const POWER_MODE: u32 = 0x40_4170;
const POWER_MODE_PENDING: u32 = 1 << 4;
const SUBCHANNEL_CLASSES: u32 = 0x40_4200;
const SUBCHANNEL_CLASSES_END: u32 = 0x40_4220;
const DIRECT_METHOD: u32 = 0x40_4488;
const DIRECT_METHOD_DATA: u32 = 0x40_448c;
const FECS: u32 = 0x40_9000;
const FECS_END: u32 = 0x40_a000;
const GPCCS: u32 = 0x41_a000;
const GPCCS_END: u32 = 0x41_b000;
const GPC_STRIDE: u32 = 0x8000;
const TPC_COUNT: u32 = 0x50_2608;

/// A method that takes several steps.
#[derive(Debug)]
enum Job {
    Kernel(Box<Launch>),
    Transfer(Transfer),
}

#[derive(Debug)]
pub(crate) struct Graph {
    pub seat: Seat,
    context: Context,
    fecs: Fecs,
    errors: Errors,
    job: Option<Job>,
    /// The last method to reach a class.
    current: Method,
    fifo_control: u32,
    /// An error awaits the driver.
    halted: bool,
    registers: Store,
}

impl Graph {
    pub fn new() -> Self {
        Self {
            seat: Seat::default(),
            context: Context::new(),
            fecs: Fecs::new(),
            errors: Errors::new(),
            job: None,
            current: Method::default(),
            fifo_control: 0,
            halted: false,
            registers: Store::default(),
        }
    }

    pub fn interrupting(&self) -> bool {
        self.errors.pending()
    }

    pub fn read(&mut self, register: u32) -> u32 {
        if let Some(value) = self.errors.read(register) {
            return value;
        }
        match register {
            FIFO_CONTROL => self.fifo_control,
            ENGINE_STATUS | STATUS => self.busy().into(),
            POWER_MODE => self.registers.get(register) & !POWER_MODE_PENDING,
            SUBCHANNEL_CLASSES..SUBCHANNEL_CLASSES_END => {
                self.context.class_number((register - SUBCHANNEL_CLASSES) / 4)
            }
            FECS..FECS_END => self.fecs.read(register - FECS),
            GPCCS..GPCCS_END => self.fecs.gpccs.read(register - GPCCS),
            TPC_COUNT.. if (register - TPC_COUNT).is_multiple_of(GPC_STRIDE) => {
                TPCS.get(((register - TPC_COUNT) / GPC_STRIDE) as usize).copied().unwrap_or(0)
            }
            _ => self.context.register(register).unwrap_or_else(|| self.registers.get(register)),
        }
    }

    fn write(&mut self, register: u32, value: u32) {
        if self.errors.write(register, value) || self.context.set_register(register, value) {
            return;
        }
        match register {
            FIFO_CONTROL => {
                self.fifo_control = value;
                self.halted &= !bit(value, 0);
            }
            // A driver gives the golden context its class state this way.
            DIRECT_METHOD if bit(value, 31) => {
                if let Some(class) = Class::from_number(bits(value, 15, 0)) {
                    let data = self.registers.get(DIRECT_METHOD_DATA);
                    self.context.set(class, bits(value, 27, 16) * 4, data);
                }
            }
            GPCCS..GPCCS_END => _ = self.fecs.gpccs.write(register - GPCCS, value),
            _ => self.registers.set(register, value),
        }
    }
}

impl Gpu {
    pub(crate) fn write_graph(&mut self, bus: &mut dyn Bus, register: u32, value: u32) {
        match register {
            FECS..FECS_END => self.write_fecs(bus, register - FECS, value),
            _ => self.graph.write(register, value),
        }
    }
}

impl Engine for Graph {
    fn seat(&self) -> &Seat {
        &self.seat
    }

    fn seat_mut(&mut self) -> &mut Seat {
        &mut self.seat
    }

    fn enabled(&self) -> bool {
        self.fecs.ready() && bit(self.fifo_control, 0)
    }

    fn working(&self) -> bool {
        self.job.is_some() || self.context.call.running() || self.fecs.in_mmio_list()
    }

    fn in_shader(&self) -> bool {
        matches!(self.job, Some(Job::Kernel(_)))
    }

    fn halted(&self) -> bool {
        self.halted
    }

    fn load(&mut self, port: &mut Port<'_>, resident: &Resident) -> Result<(), Fault> {
        self.load_context(port, resident)
    }

    fn save(&mut self, port: &mut Port<'_>, resident: &Resident) -> Result<(), Fault> {
        self.save_context(port, resident)
    }

    fn method(&mut self, port: &mut Port<'_>, method: Method) -> Result<(), Fault> {
        self.front_end(port, method)
    }

    fn run(&mut self, port: &mut Port<'_>, budget: &mut Budget) -> Result<(), Fault> {
        while budget.left() > 0 && self.runnable() && !self.fecs.in_mmio_list() {
            let done = match &mut self.job {
                Some(Job::Transfer(transfer)) => transfer.run(port, budget)?,
                Some(Job::Kernel(_)) => self.run_kernel(port, budget)?,
                None => {
                    self.run_macro(port, budget)?;
                    false
                }
            };
            if done {
                self.job = None;
                self.notify(port)?;
            }
        }
        Ok(())
    }
}
