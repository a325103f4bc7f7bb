//! The machine's own board profile: the built-in driver's cold start, recorded and distilled.

use std::sync::LazyLock;

use gxen_distil::{Context, Recording, distil};
use gxen_gf100::Mmio;

use crate::driver::{Bar, Bus, Driver};
use crate::{Bare, Costs, Error, MIB};

const RAM_BYTES: u64 = 4 * MIB;
/// How many partitions of the L2 cache are in use.
const LTC_COUNT: u32 = 0x17_e8d8;
const COPY_ENGINE: u32 = 0x10_4000;
/// What the copy engine may do: take methods from PFIFO, and switch contexts.
const COPY_ENGINE_ACCESS: u32 = COPY_ENGINE + 0x48;
const FIFO_AND_SWITCHING: u32 = 3;

/// The model's profile file, as `gxen provision` would write it. The first call records it.
pub fn board_profile() -> Result<&'static [u8], Error> {
    static FILE: LazyLock<Result<Vec<u8>, Error>> = LazyLock::new(record);
    FILE.as_deref().map_err(Error::clone)
}

fn record() -> Result<Vec<u8>, Error> {
    let failed = |why: &dyn ToString| Error::Profile(why.to_string());
    let mut bare = Bare::new(Costs::default(), RAM_BYTES);
    bare.recording = Some(Vec::new());

    // A profile must set up the L2 cache and the copy engine, which the driver leaves alone.
    let partitions = bare.read(Bar::Registers, crate::driver::registers::PARTITIONS);
    bare.write(Bar::Registers, LTC_COUNT, partitions);
    let mut driver = Driver::load_over_junk(bare)?;
    driver.load_falcon(COPY_ENGINE);
    driver.start_falcon(COPY_ENGINE);
    driver.write(COPY_ENGINE_ACCESS, FIFO_AND_SWITCHING);
    let accesses = driver.bus.recording.take().unwrap_or_default();

    let space = driver.new_space()?;
    let channel = driver.prepare_channel(space)?;
    driver.start_channel(channel)?;
    let registers = &mut Registers(driver.bus);
    let context = Context::capture(registers, channel.id.into()).map_err(|why| failed(&why))?;
    let board = gxen_profile::Board::probe(registers).map_err(|why| failed(&why))?;
    distil(&Recording { board, accesses, context }).map_err(|why| failed(&why))
}

struct Registers(Bare);

impl Mmio for Registers {
    fn read(&mut self, offset: u32) -> u32 {
        self.0.read(Bar::Registers, offset)
    }

    fn write(&mut self, offset: u32, value: u32) {
        self.0.write(Bar::Registers, offset, value);
    }

    fn read_byte(&mut self, offset: u32) -> u8 {
        self.read(offset & !3).to_le_bytes()[offset as usize % 4]
    }

    fn write_byte(&mut self, offset: u32, value: u8) {
        let mut bytes = self.read(offset & !3).to_le_bytes();
        bytes[offset as usize % 4] = value;
        self.write(offset & !3, u32::from_le_bytes(bytes));
    }
}
