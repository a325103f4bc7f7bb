//! The compute class, 0x90c0.

use gxen_shader::{CONSTANT_BANKS, Cause, Config, Launch, Status};

use super::classes::Failed;
use super::context::Class;
use super::errors::{DataError, Error, WarpError};
use super::{Graph, Job};
use crate::board::TPCS;
use crate::memory::{Fault, Port};
use crate::words::{self, bit, bits};
use crate::work::Budget;

const LOCAL_BYTES: u32 = 0x204;
const LOCAL_HIGH_BYTES: u32 = 0x208;
const STACK_BYTES: u32 = 0x20c;
const SHARED_WINDOW: u32 = 0x214;
const GRID: u32 = 0x238;
const SHARED_BYTES: u32 = 0x24c;
const LAUNCH: u32 = 0x368;
const BLOCK: u32 = 0x3ac;
const ENTRY: u32 = 0x3b4;
const LOCAL_WINDOW: u32 = 0x77c;
const GRID_PARAMETER: u32 = 0x780;
const LOCAL_AREA: u32 = 0x790;
const LOCAL_AREA_BYTES: u32 = 0x798;
const UNBIND_ALL: u32 = 0x10f4;
const CODE_BASE: u32 = 0x1608;
const BIND_CONSTANTS: u32 = 0x1694;

impl Graph {
    pub(super) fn compute(
        &mut self,
        port: &mut Port<'_>,
        method: u32,
        data: u32,
    ) -> Result<(), Failed> {
        match method {
            BIND_CONSTANTS => {
                let bank = bits(data, 12, 8) as usize;
                if bank >= CONSTANT_BANKS {
                    return Err(DataError::InvalidValue.into());
                }
                let buffer = bit(data, 0).then(|| self.selected_constants(Class::Compute));
                self.context.bind_bank(bank, buffer);
            }
            UNBIND_ALL if bit(data, 8) => {
                (0..CONSTANT_BANKS).for_each(|bank| self.context.bind_bank(bank, None));
            }
            LAUNCH if self.renders(Class::Compute) => {
                let launch = Launch::new(self.launch_config()).map_err(|why| {
                    port.bus.report(format_args!("launch refused: {why}"));
                    DataError::InvalidValue
                })?;
                port.counters().kernels += 1;
                self.job = Some(Job::Kernel(Box::new(launch)));
            }
            _ => {}
        }
        Ok(())
    }

    fn launch_config(&self) -> Config {
        let get = |method| self.context.get(Class::Compute, method);
        let sides = |method| [get(method) & 0xffff, get(method) >> 16, get(method + 4)];
        let window = |method| Some(get(method)).filter(|&base| base != 0);
        Config {
            code_base: self.context.address(Class::Compute, CODE_BASE),
            entry: get(ENTRY),
            grid: sides(GRID),
            block: sides(BLOCK),
            shared_bytes: get(SHARED_BYTES),
            local_bytes: get(LOCAL_BYTES),
            local_high_bytes: get(LOCAL_HIGH_BYTES),
            stack_bytes: get(STACK_BYTES),
            local_area: self.context.address(Class::Compute, LOCAL_AREA),
            local_area_bytes: words::address(get(LOCAL_AREA_BYTES), get(LOCAL_AREA_BYTES + 4)),
            shared_window: window(SHARED_WINDOW),
            local_window: window(LOCAL_WINDOW),
            constants: self.context.banks(),
            launch_parameter: get(LAUNCH),
            grid_parameter: get(GRID_PARAMETER),
            multiprocessors: TPCS.iter().sum(),
        }
    }

    /// Returns whether the kernel has ended, well or with a trap.
    pub(super) fn run_kernel(
        &mut self,
        port: &mut Port<'_>,
        budget: &mut Budget,
    ) -> Result<bool, Fault> {
        let Some(Job::Kernel(launch)) = &mut self.job else { return Ok(true) };
        let step = launch.step(port, budget.left());
        port.counters().thread_instructions += step.executed;
        budget.spend(step.executed.max(1));
        let fault = match step.status {
            Status::More => {
                budget.spend(budget.left());
                return Ok(false);
            }
            Status::Done => return Ok(true),
            Status::Fault(fault) => fault,
        };
        let error = match fault.cause {
            Cause::Memory(fault) => return Err(fault),
            Cause::Unsupported(what) => {
                port.dropped(format_args!("the rest of a kernel, at {what}"));
                WarpError::IllegalInstruction
            }
            Cause::UnknownOpcode(_) | Cause::Breakpoint => WarpError::IllegalInstruction,
            Cause::Misaligned(_) => WarpError::Misaligned,
            Cause::SharedOutOfRange(_) | Cause::LocalOutOfRange(_) => WarpError::OutOfRange,
            Cause::UnboundConstantBank(_) => WarpError::InvalidConstant,
            Cause::StackOverflow | Cause::StackUnderflow => WarpError::Stack,
            Cause::BarrierDeadlock => WarpError::Divergent,
        };
        port.bus.report(format_args!("shader stopped: {fault}"));
        self.raise(port, Error::Shader(error));
        Ok(true)
    }
}
