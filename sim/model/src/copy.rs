//! Copy engine 0, class 0x90b5, as nouveau's firmware for its falcon defines it.

use crate::engine::{Engine, Method, Resident, Seat};
use crate::falcon::Falcon;
use crate::memory::{Fault, Port};
use crate::transfer::{Pick, Query, Remap, Surface, Transfer};
use crate::words::{self, bit, bits};
use crate::work::Budget;

const INTERRUPT_CLEAR: u32 = 0x004;
const INTERRUPT_STATUS: u32 = 0x008;
const INTERRUPT_ROUTING: u32 = 0x01c;
const ERROR: u32 = 0x040;
const ERROR_DATA: u32 = 0x044;
const CURRENT_CHANNEL: u32 = 0x050;
const INTERRUPT_DISPATCH: u32 = 1 << 6;

const NOP: u32 = 0x100;
const PERFORMANCE_TRIGGER: u32 = 0x140;
const EXECUTE: u32 = 0x300;
const FLUSH: u32 = 0x304;
const SOURCE: u32 = 0x30c;
const TARGET: u32 = 0x314;
const SOURCE_PITCH: u32 = 0x31c;
const TARGET_PITCH: u32 = 0x320;
const WIDTH: u32 = 0x324;
const LINES: u32 = 0x328;
const FORMAT: u32 = 0x32c;
const CONSTANTS: u32 = 0x330;
const QUERY_ADDRESS: u32 = 0x338;
const QUERY_VALUE: u32 = 0x340;

/// Bits of `EXECUTE`.
const REMAPPED: u32 = 0;
const SOURCE_LINEAR: u32 = 4;
const TARGET_LINEAR: u32 = 8;
const QUERY: u32 = 12;
const QUERY_SHORT: u32 = 13;

/// The bits that may be set in each method from `SOURCE` on.
const TRANSFER_BITS: [u32; 14] =
    [0xff, !0, 0xff, !0, 0x7ffff, 0x7ffff, 0xffff, 0x1fff, 0x0333_ffff, !0, !0, 0xff, !0, !0];
/// The same for the methods that describe a tiled surface, from 0x200 and from 0x220.
const TILING_BITS: [u32; 7] = [0xfff, 0x7ffff, 0x1fff, 0x7ff, 0xfff, 0x7ffff, 0x1fff];

#[derive(Clone, Copy, Debug)]
enum Error {
    IllegalMethod = 1,
    /// Tiled surfaces, which the model lacks.
    InvalidEnum = 2,
    InvalidBitfield = 3,
}

#[derive(Debug)]
pub(crate) struct CopyEngine {
    pub seat: Seat,
    falcon: Falcon,
    interrupt: u32,
    /// The values of the methods from `SOURCE` on.
    context: [u8; 256],
    transfer: Option<Transfer>,
}

impl CopyEngine {
    pub fn new() -> Self {
        let falcon = Falcon::new(0x1000, 0x400);
        Self { seat: Seat::default(), falcon, interrupt: 0, context: [0; _], transfer: None }
    }

    pub fn interrupting(&self) -> bool {
        self.interrupt != 0
    }

    pub fn read(&mut self, register: u32) -> u32 {
        match register & 0xfff {
            INTERRUPT_STATUS => self.interrupt,
            INTERRUPT_ROUTING if self.falcon.running() => 0xfff3,
            CURRENT_CHANNEL => self.seat.resident.map_or(0, |r| 1 << 30 | r.instance.to_register()),
            offset => self.falcon.read(offset),
        }
    }

    pub fn write(&mut self, register: u32, value: u32) {
        match register & 0xfff {
            INTERRUPT_CLEAR => self.interrupt &= !value,
            offset => _ = self.falcon.write(offset, value),
        }
    }

    fn state(&self, method: u32) -> u32 {
        words::get(&self.context, (method - SOURCE) as usize)
    }

    fn address(&self, method: u32) -> u64 {
        words::address(self.state(method), self.state(method + 4))
    }

    fn dispatch(&mut self, Method { address, data, .. }: Method) -> Result<(), Error> {
        let check = |allowed: u32| match data & !allowed {
            0 => Ok(()),
            _ => Err(Error::InvalidBitfield),
        };
        match address {
            Method::BIND | NOP | PERFORMANCE_TRIGGER | FLUSH => Ok(()),
            0x200..=0x218 | 0x220..=0x238 => check(TILING_BITS[address as usize % 0x20 / 4]),
            EXECUTE => self.execute(data),
            SOURCE..=QUERY_VALUE => {
                let offset = (address - SOURCE) as usize;
                check(TRANSFER_BITS[offset / 4])?;
                words::set(&mut self.context, offset, data);
                Ok(())
            }
            _ => Err(Error::IllegalMethod),
        }
    }

    fn execute(&mut self, flags: u32) -> Result<(), Error> {
        let remap = bit(flags, REMAPPED).then(|| self.remap());
        let reads = remap.as_ref().is_none_or(Remap::reads_source);
        if (reads && !bit(flags, SOURCE_LINEAR)) || !bit(flags, TARGET_LINEAR) {
            return Err(Error::InvalidEnum);
        }
        let source = Surface { address: self.address(SOURCE), pitch: self.state(SOURCE_PITCH) };
        let target = Surface { address: self.address(TARGET), pitch: self.state(TARGET_PITCH) };
        let query = bit(flags, QUERY).then(|| Query {
            address: self.address(QUERY_ADDRESS),
            value: self.state(QUERY_VALUE),
            short: bit(flags, QUERY_SHORT),
        });
        let size = (self.state(WIDTH), self.state(LINES));
        self.transfer = Some(Transfer::new((source, target), size, remap, query));
        Ok(())
    }

    /// Each component written is a source component (0 to 3), a constant (4, 5) or zero.
    fn remap(&self) -> Remap {
        let format = self.state(FORMAT);
        let size = bits(format, 17, 16) as usize + 1;
        let pick = |component: u32, byte: usize| match format >> (4 * component) & 0xf {
            source @ 0..4 => Pick::Source(source as usize * size + byte),
            which @ 4..6 => {
                Pick::Constant(self.state(CONSTANTS + 4 * (which - 4)).to_le_bytes()[byte])
            }
            _ => Pick::Constant(0),
        };
        let components = 0..=bits(format, 25, 24);
        Remap {
            source_bytes: size * (bits(format, 21, 20) as usize + 1),
            picks: components.flat_map(|c| (0..size).map(move |byte| pick(c, byte))).collect(),
        }
    }
}

impl Engine for CopyEngine {
    fn seat(&self) -> &Seat {
        &self.seat
    }

    fn seat_mut(&mut self) -> &mut Seat {
        &mut self.seat
    }

    fn enabled(&self) -> bool {
        self.falcon.running()
    }

    fn working(&self) -> bool {
        self.transfer.is_some()
    }

    fn halted(&self) -> bool {
        self.interrupt & INTERRUPT_DISPATCH != 0
    }

    fn load(&mut self, port: &mut Port<'_>, resident: &Resident) -> Result<(), Fault> {
        port.read(resident.context, &mut self.context)
    }

    fn save(&mut self, port: &mut Port<'_>, resident: &Resident) -> Result<(), Fault> {
        port.write(resident.context, &self.context)
    }

    fn method(&mut self, port: &mut Port<'_>, method: Method) -> Result<(), Fault> {
        if let Err(error) = self.dispatch(method) {
            if let Error::InvalidEnum = error {
                port.dropped("a tiled copy");
            }
            port.error(format_args!("copy engine: {error:?} in {method:x?}"));
            let location = method.subchannel << 11 | (method.address / 4) & 0x7ff;
            self.falcon.registers.set(ERROR, location << 16 | error as u32);
            self.falcon.registers.set(ERROR_DATA, method.data);
            self.interrupt |= INTERRUPT_DISPATCH;
        }
        Ok(())
    }

    fn run(&mut self, port: &mut Port<'_>, budget: &mut Budget) -> Result<(), Fault> {
        if let Some(transfer) = &mut self.transfer
            && transfer.run(port, budget)?
        {
            self.transfer = None;
        }
        Ok(())
    }
}
