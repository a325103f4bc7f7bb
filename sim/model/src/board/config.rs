//! PCI configuration space: three BARs, MSI, and a function-level reset.

use super::{Bar, CONFIG_BYTES};
use crate::words;

pub(super) const VENDOR_AND_DEVICE: u32 = 0x06d8_10de;
/// A 3D controller: the board has no display.
pub(super) const CLASS: u32 = 0x03_0200;

const COMMAND: usize = 0x04;
const BUS_MASTER: u8 = 1 << 2;
const REVISION_AND_CLASS: usize = 0x08;
const CACHE_LINE_AND_LATENCY: usize = 0x0c;
const FIRST_BAR: usize = 0x10;
const BAR_64_BIT_PREFETCHABLE: u32 = 0xc;
const SUBSYSTEM: usize = 0x2c;
const CAPABILITIES: usize = 0x34;
const INTERRUPT_LINE: usize = 0x3c;
const ROM_SHADOW: usize = 0x50;
const MSI: usize = 0x68;
const ADVANCED_FEATURES: usize = 0xb4;
const START_RESET: usize = ADVANCED_FEATURES + 4;

/// Each word's offset, its value after a reset, and its writable bits.
const WORDS: [(usize, u32, u32); 13] = [
    (0x00, VENDOR_AND_DEVICE, 0),
    (COMMAND, 0x0010_0000, 0x0546),
    (REVISION_AND_CLASS, CLASS << 8 | 0xa3, 0),
    (CACHE_LINE_AND_LATENCY, 0, 0xffff),
    (SUBSYSTEM, 0x076f_10de, 0),
    (CAPABILITIES, MSI as u32, 0),
    (INTERRUPT_LINE, 0, 0xff),
    (ROM_SHADOW, 1, 1),
    // One vector with a 64-bit address; then that address and the data.
    (MSI, 0x0080_0005 | (ADVANCED_FEATURES as u32) << 8, 0x0001_0000),
    (MSI + 4, 0, !3),
    (MSI + 8, 0, !0),
    (MSI + 12, 0, 0xffff),
    (ADVANCED_FEATURES, 0x0306_0013, 0),
];

#[derive(Debug)]
pub(crate) struct Config {
    bytes: [u8; CONFIG_BYTES as usize],
    writable: [u8; CONFIG_BYTES as usize],
}

impl Config {
    pub const COMMAND_OFFSET: u64 = COMMAND as u64;
    pub const MSI_CONTROL_OFFSET: u64 = MSI as u64 + 2;

    pub fn new() -> Self {
        let (mut bytes, mut writable) = ([0; _], [0; _]);
        for (offset, value, mask) in WORDS {
            words::set(&mut bytes, offset, value);
            words::set(&mut writable, offset, mask);
        }
        for bar in Bar::ALL {
            let offset = FIRST_BAR + 4 * bar.index() as usize;
            if bar == Bar::Bar0 {
                words::set(&mut writable, offset, !(bar.bytes() - 1) as u32);
            } else {
                words::set(&mut bytes, offset, BAR_64_BIT_PREFETCHABLE);
                words::set64(&mut writable, offset, !(bar.bytes() - 1));
            }
        }
        Self { bytes, writable }
    }

    pub fn bus_master(&self) -> bool {
        self.bytes[COMMAND] & BUS_MASTER != 0
    }

    pub fn msi_enabled(&self) -> bool {
        self.bytes[MSI + 2] & 1 != 0
    }

    pub fn read(&self, offset: u64, data: &mut [u8]) {
        data.fill(0);
        let stored = self.bytes.get(offset as usize..).unwrap_or_default();
        data.iter_mut().zip(stored).for_each(|(byte, stored)| *byte = *stored);
    }

    /// Returns whether the write asks for a reset of the function.
    pub fn write(&mut self, offset: u64, data: &[u8]) -> bool {
        let mut reset = false;
        for (at, &byte) in (offset as usize..self.bytes.len()).zip(data) {
            self.bytes[at] = self.bytes[at] & !self.writable[at] | byte & self.writable[at];
            reset |= at == START_RESET && byte & 1 != 0;
        }
        reset
    }
}
