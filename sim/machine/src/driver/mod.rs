//! A small GPU driver that does what nouveau does, through registers and apertures alone.
//!
//! It cannot tell a virtual GPU from a bare one. Submitting work never waits, so one thread can
//! keep many guests busy, and every level down to [`Bus`] is public, so that tests can misbehave.

mod aperture;
mod bus;
mod channel;
mod commands;
mod error;
mod graph;
mod interrupts;
mod memory;
mod ranges;
pub mod registers;
mod space;
mod suspend;
mod traps;

use std::collections::BTreeMap;

pub use aperture::SPARE_OFFSET;
pub use bus::{Bar, Bus};
pub use channel::{Channel, Fence, gpfifo_entry};
pub use commands::{Commands, Subchannel};
pub use error::{Error, Fault, Result};
pub use graph::INSTANCE_CONTEXT;
pub use memory::{BIG_PAGE, Buffer, PAGE, Place};
pub use space::{Mapping, Space, pte};
pub use suspend::Suspended;

use self::memory::{History, Memory};
use self::{aperture::Apertures, channel::Fifo, graph::Graph, registers as reg, space::Tables};

/// Bits 28:20 of the chip's identity.
const GF100: u32 = 0xc0;
/// How long a poll of a register may take, as in nouveau.
const POLL_NS: u64 = 2_000_000_000;
/// The longest pause between two reads of a polled register.
const POLL_PAUSE_NS: u64 = 1_000_000;
/// The bottom of VRAM, which belongs to VGA.
const VGA_BYTES: u64 = 256 << 10;

/// A loaded driver.
#[derive(Debug)]
pub struct Driver<B = crate::Guest> {
    /// The computer underneath.
    pub bus: B,
    /// Whether a channel goes on after a bad command, as it does until Linux 6.1.
    pub skips_bad_commands: bool,
    memory: Memory,
    apertures: Apertures,
    spaces: BTreeMap<Space, Tables>,
    fifo: Fifo,
    graph: Graph,
    faults: Vec<Fault>,
    log: Vec<String>,
}

impl<B: Bus> Driver<B> {
    /// Brings up a GPU whose VRAM holds only zeros.
    pub fn load(bus: B) -> Result<Self> {
        Self::start(bus, History { used_up_to: 0, began_cleared: true })
    }

    /// Brings up a GPU whatever its VRAM holds. It is slower than [`load`](Self::load).
    pub fn load_over_junk(bus: B) -> Result<Self> {
        Self::start(bus, History { used_up_to: 0, began_cleared: false })
    }

    /// Forgets everything and brings the GPU up again, as reloading the module does.
    pub fn reload(self) -> Result<Self> {
        Self::start(self.bus, self.memory.history)
    }

    fn start(mut bus: B, history: History) -> Result<Self> {
        let id = bus.read(Bar::Registers, reg::CHIP_ID);
        if id >> 20 & 0x1ff != GF100 {
            return Err(Error::NoDevice { id });
        }
        let partitions = bus.read(Bar::Registers, reg::PARTITIONS);
        let partition_mib = bus.read(Bar::Registers, reg::PARTITION_MIB);
        let vram_bytes = (u64::from(partitions) * u64::from(partition_mib)) << 20;
        let mut driver = Self {
            memory: Memory::new(VGA_BYTES..vram_bytes, PAGE..bus.ram_bytes(), history),
            bus,
            apertures: Apertures::default(),
            spaces: BTreeMap::new(),
            fifo: Fifo::default(),
            graph: Graph::default(),
            skips_bad_commands: false,
            faults: Vec::new(),
            log: Vec::new(),
        };
        driver.write(reg::INTERRUPT_ENABLE, 0);
        driver.write(reg::ENABLE, u32::MAX);
        let flush_page = driver.allocate(Place::Ram, PAGE)?;
        driver.write(reg::FLUSH_PAGE, (flush_page.address >> 8) as u32);
        driver.start_apertures()?;
        driver.start_fifo()?;
        driver.allocate_graph()?;
        driver.start_graph()?;
        driver.write(reg::INTERRUPT_MASK, reg::UNIT_FIFO | reg::UNIT_GRAPH);
        driver.write(reg::MSI_REARM, 0);
        driver.write(reg::INTERRUPT_ENABLE, 1);
        driver.make_golden_context()?;
        Ok(driver)
    }

    /// The VRAM that the GPU reported.
    pub fn vram_bytes(&self) -> u64 {
        self.memory.vram_bytes
    }

    /// Reads a register.
    pub fn read(&mut self, register: u32) -> u32 {
        self.bus.read(Bar::Registers, register)
    }

    /// Writes a register.
    pub fn write(&mut self, register: u32, value: u32) {
        self.bus.write(Bar::Registers, register, value);
    }

    fn modify(&mut self, register: u32, clear: u32, set: u32) {
        let value = self.read(register);
        self.write(register, value & !clear | set);
    }

    fn reset_unit(&mut self, unit: u32) {
        self.modify(reg::ENABLE, unit, 0);
        self.modify(reg::ENABLE, 0, unit);
    }

    /// Reads a register until it satisfies `done`.
    fn poll(&mut self, register: u32, done: impl Fn(u32) -> bool) -> Result<()> {
        let start = self.bus.now();
        while !done(self.read(register)) {
            let now = self.bus.now();
            if now - start > POLL_NS {
                return Err(Error::Stuck { register });
            }
            // Never 0, because a read that reaches no device takes no time either.
            self.bus.sleep(now + (now - start).clamp(1, POLL_PAUSE_NS));
        }
        Ok(())
    }
}

/// The two words of an address, low first.
fn words(value: u64) -> [u32; 2] {
    [value as u32, (value >> 32) as u32]
}
