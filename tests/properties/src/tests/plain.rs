//! A guest that writes its structures by hand, and has A3 shadow them without running anything.

use gxen_machine::driver::{Bar, Bus, Driver, PAGE, Place, pte, registers as reg};
use gxen_machine::{Config, GuestConfig, MIB, MILLISECOND, Machine};
use gxen_protocol::{GuestState, Options};

use crate::support::scene::load;
use crate::support::vram::Vram;

/// Each channel has this much VRAM from here on: its instance block, and then its directory.
const CHANNELS: u64 = 4 * MIB;
const CHANNEL_BYTES: u64 = 32 * PAGE;
/// VRAM from here on is free for tables.
pub const TABLES: u64 = 16 * MIB;

pub struct Plain {
    pub driver: Driver,
    pub vram: Vram,
}

pub fn directory(channel: u64) -> u64 {
    CHANNELS + channel * CHANNEL_BYTES + PAGE
}

pub fn big_table(address: u64) -> u64 {
    address >> 8 | 1
}

pub fn small_table(address: u64) -> u64 {
    big_table(address) << 32
}

pub fn ram(frames: impl Iterator<Item = u64>) -> Vec<u64> {
    frames.map(|frame| pte::to(Place::Ram, frame * PAGE)).collect()
}

impl Plain {
    pub fn alone(options: Options) -> Self {
        Self::on(&Machine::new(Config { options, ..Config::default() }).unwrap())
    }

    pub fn on(machine: &Machine) -> Self {
        let config = GuestConfig { ram_bytes: 1024 * MIB, ..GuestConfig::default() };
        let mut driver = load(&machine.create_guest(config).unwrap());
        Self { vram: Vram::find(&mut driver), driver }
    }

    pub fn state(&self) -> GuestState {
        self.vram.guest.state().unwrap()
    }

    pub fn bind(&mut self, channel: u64) {
        let instance = directory(channel) - PAGE;
        self.vram.write(instance + 0x10, &[0xface]);
        self.vram.write(instance + 0x200, &[directory(channel), (1 << 40) - 1]);
        let entry = reg::CHANNEL_TABLE + 8 * channel as u32;
        self.driver.write(entry, 0xc000_0000 | (instance / PAGE) as u32);
    }

    pub fn flush(&mut self, directory: u64) {
        self.driver.write(reg::TLB_DIRECTORY, (directory >> 8) as u32);
        self.driver.write(reg::TLB_FLUSH, 0x8000_0001);
    }

    /// Flushes, rings the doorbell for no entries, and waits until A3 has dealt with both.
    pub fn sync(&mut self, channel: u64) {
        self.flush(directory(channel));
        let page = (channel * PAGE) as u32;
        self.driver.bus.write(Bar::One, page + reg::GP_PUT, 0);
        self.driver.bus.read(Bar::One, page + reg::GP_GET);
        // Many new pages are mapped between requests, and the doorbell waits for them.
        for _ in (0..1000).take_while(|_| self.state().busy) {
            self.vram.guest.machine().run_for(MILLISECOND);
        }
    }
}
