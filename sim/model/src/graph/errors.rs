//! How PGRAPH reports an error. It then takes no method until the driver resumes it.
//!
//! A status bit cannot be cleared before the unit behind it is, and the registers that describe
//! an error keep it until the next one of their kind.

use std::collections::BTreeMap;

use super::Graph;
use crate::Gpu;
use crate::memory::Port;
use crate::words::{Store, bit};

const INTERRUPT_STATUS: u32 = 0x40_0100;
const TRAP_STATUS: u32 = 0x40_0108;
const DATA_ERROR_CODE: u32 = 0x40_0110;
const TRAPPED_GPCS: u32 = 0x40_0118;
const TRAPPED_ROPS: u32 = 0x40_011c;
const INTERRUPT_ENABLE: u32 = 0x40_013c;
const TRAPPED_METHOD: u32 = 0x40_0704;
const TRAPPED_DATA: u32 = 0x40_0708;
const MACRO_TRAP: u32 = 0x40_4490;
const MACRO_POSITION: u32 = 0x40_4494;
const MACRO_POSITION_VALID: u32 = 1 << 28;
const MACRO_OPCODE: u32 = 0x40_449c;
const M2MF_TRAP: u32 = 0x40_4600;
/// Every shader error is laid at the first TPC of the first GPC.
const GPC_TRAP: u32 = 0x50_2c90;
const TPC_TRAP: u32 = 0x50_4508;
const WARP_ERROR: u32 = 0x50_4648;
const GLOBAL_ERROR: u32 = 0x50_4650;
/// In a unit's trap register, this bit clears it.
const TRAP_RESET: u32 = 30;

/// Bits of the interrupt status.
const ILLEGAL_METHOD: u32 = 4;
const ILLEGAL_CLASS: u32 = 5;
const FIRMWARE: u32 = 19;
const DATA: u32 = 20;
const TRAP: u32 = 21;

/// Bits of the trap status.
const M2MF_UNIT: u32 = 1;
const MACRO_UNIT: u32 = 7;
const GPC_UNIT: u32 = 24;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Error {
    IllegalMethod,
    IllegalClass,
    Data(DataError),
    Firmware(FirmwareError),
    Macro(MacroError),
    TooMuchInlineData,
    TooLittleInlineData,
    Shader(WarpError),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum DataError {
    InvalidValue = 4,
    /// Also what the model says of a feature that it lacks.
    InvalidEnum = 5,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum FirmwareError {
    BadCommand = 1,
    FirmwareMethod = 3,
    /// The model's own code: on a board, such a context would load as garbage.
    BadContext = 4,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum MacroError {
    TooFewParameters = 1,
    TooManyParameters = 2,
    IllegalOpcode = 4,
    DoubleBranch = 8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum WarpError {
    Stack = 0x01,
    IllegalInstruction = 0x09,
    InvalidConstant = 0x0c,
    OutOfRange = 0x0e,
    Misaligned = 0x0f,
    Divergent = 0x14,
}

#[derive(Debug)]
pub(super) struct Errors {
    status: u32,
    enable: u32,
    details: Store,
    /// Registers of traps that a test has made up, until they are cleared.
    injected: BTreeMap<u32, u32>,
}

impl Errors {
    pub fn new() -> Self {
        Self { status: 0, enable: u32::MAX, details: Store::default(), injected: BTreeMap::new() }
    }

    pub fn pending(&self) -> bool {
        self.status & self.enable != 0
    }

    /// Gives nothing for a register that is not one of these.
    pub fn read(&self, register: u32) -> Option<u32> {
        match register {
            _ if self.injected.contains_key(&register) => self.injected.get(&register).copied(),
            INTERRUPT_STATUS => Some(self.status),
            INTERRUPT_ENABLE => Some(self.enable),
            TRAP_STATUS | DATA_ERROR_CODE | TRAPPED_GPCS | TRAPPED_ROPS | TRAPPED_METHOD
            | TRAPPED_DATA | MACRO_TRAP | MACRO_POSITION | MACRO_OPCODE | M2MF_TRAP | GPC_TRAP
            | TPC_TRAP | WARP_ERROR | GLOBAL_ERROR => Some(self.details.get(register)),
            _ => None,
        }
    }

    /// Returns whether the write had a meaning here.
    pub fn write(&mut self, register: u32, value: u32) -> bool {
        if let Some(status) = self.injected.get_mut(&register) {
            *status &= if value == 0 || bit(value, TRAP_RESET) { 0 } else { !value };
            self.injected.retain(|_, status| *status != 0);
            return true;
        }
        match register {
            INTERRUPT_STATUS => self.status &= !value | self.held(register),
            INTERRUPT_ENABLE => self.enable = value,
            TRAP_STATUS | TRAPPED_GPCS | GPC_TRAP | TPC_TRAP | GLOBAL_ERROR => {
                self.details.clear_bits(register, value & !self.held(register));
            }
            MACRO_TRAP | M2MF_TRAP if bit(value, TRAP_RESET) => self.details.set(register, 0),
            WARP_ERROR => {
                self.details.set(WARP_ERROR, 0);
                self.details.set(TPC_TRAP, 0);
            }
            _ => return false,
        }
        true
    }

    /// The bits of a status register whose units have not been cleared.
    fn held(&self, register: u32) -> u32 {
        let behind: &[(u32, u32)] = match register {
            INTERRUPT_STATUS => &[(TRAP, TRAP_STATUS)],
            TRAP_STATUS => {
                &[(M2MF_UNIT, M2MF_TRAP), (MACRO_UNIT, MACRO_TRAP), (GPC_UNIT, TRAPPED_GPCS)]
            }
            TRAPPED_GPCS => &[(0, GPC_TRAP)],
            GPC_TRAP => &[(16, TPC_TRAP)],
            TPC_TRAP => &[(1, WARP_ERROR)],
            _ => &[],
        };
        behind.iter().map(|&(bit, unit)| u32::from(self.details.get(unit) != 0) << bit).sum()
    }

    /// Notes the instruction at which a macro is about to trap.
    pub fn locate_macro(&mut self, position: u32, opcode: u32) {
        self.details.set(MACRO_POSITION, MACRO_POSITION_VALID | position);
        self.details.set(MACRO_OPCODE, opcode);
    }

    /// Notes a unit's trap: its bit in the trap status, and what its own register says.
    /// Gives the bit of the interrupt status.
    fn trap(&mut self, unit: u32, register: u32, value: u32) -> u32 {
        self.details.set_bits(TRAP_STATUS, 1 << unit);
        self.details.set(register, value);
        TRAP
    }
}

impl Graph {
    /// Reports an error in the current method.
    pub(super) fn raise(&mut self, port: &mut Port<'_>, error: Error) {
        let (method, errors) = (self.current, &mut self.errors);
        let class = self.context.class_number(method.subchannel);
        port.error(format_args!("PGRAPH: {error:?} in class {class:#x}, {method:x?}"));
        if !matches!(error, Error::Shader(_)) {
            errors.details.set(TRAPPED_METHOD, method.location());
            errors.details.set(TRAPPED_DATA, method.data);
        }
        let cause = match error {
            Error::IllegalMethod => ILLEGAL_METHOD,
            Error::IllegalClass => ILLEGAL_CLASS,
            Error::Data(code) => {
                errors.details.set(DATA_ERROR_CODE, code as u32);
                DATA
            }
            Error::Firmware(code) => {
                self.fecs.post_error(code as u32, class, method.location(), method.data);
                FIRMWARE
            }
            Error::TooMuchInlineData => errors.trap(M2MF_UNIT, M2MF_TRAP, 1),
            Error::TooLittleInlineData => errors.trap(M2MF_UNIT, M2MF_TRAP, 2),
            Error::Macro(code) => errors.trap(MACRO_UNIT, MACRO_TRAP, code as u32),
            Error::Shader(code) => {
                errors.details.set(TRAPPED_GPCS, 1);
                errors.details.set(GPC_TRAP, 1 << 16);
                errors.details.set(TPC_TRAP, 1 << 1);
                errors.trap(GPC_UNIT, WARP_ERROR, code as u32)
            }
        };
        errors.status |= 1 << cause;
        self.fifo_control &= !1;
        self.halted = true;
    }
}

impl Gpu {
    /// Makes PGRAPH trap with these registers and values, as units that the model lacks would.
    pub fn inject_trap(&mut self, registers: &[(u32, u32)]) {
        let graph = &mut self.graph;
        graph.errors.injected.extend(registers.iter().copied());
        graph.errors.status |= 1 << TRAP;
        graph.fifo_control &= !1;
        graph.halted = true;
    }

    /// Those of the registers that nobody has cleared.
    pub fn injected_trap(&self) -> Vec<u32> {
        self.graph.errors.injected.keys().copied().collect()
    }
}
