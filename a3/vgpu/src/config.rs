//! PCI configuration space.

use core::ops::Range;

use gxen_protocol::layout::REGISTER_BYTES;
use gxen_protocol::{Aperture, Width};

const COMMAND: usize = 0x04;
const COMMAND_MEMORY: u32 = 1 << 1;
const COMMAND_MASTER: u32 = 1 << 2;
const COMMAND_NO_INTX: u32 = 1 << 10;
/// Responses to parity and system errors, neither of which happens.
const COMMAND_ERRORS: u32 = 1 << 6 | 1 << 8;
const STATUS_INTX: u32 = 1 << 19;
const STATUS_CAPABILITIES: u32 = 1 << 20;
const BAR0: usize = 0x10;
const BAR1: usize = 0x14;
const BAR3: usize = 0x1c;
const PREFETCHABLE_64: u32 = 0xc;
const IDENTITY: u32 = 0x06d8_10de;
const PIN_A: u32 = 1 << 8;

/// The capabilities: power management, MSI, and the advanced features of conventional PCI.
const POWER: usize = 0x60;
const POWER_STATE: usize = POWER + 4;
const D3_HOT: u32 = 3;
const NO_RESET_FROM_D3: u32 = 1 << 3;
const MSI: usize = 0x68;
const MSI_ENABLE: u32 = 1 << 16;
const ADVANCED: usize = 0x78;
const ADVANCED_CONTROL: usize = ADVANCED + 4;
const FUNCTION_RESET: u32 = 1;

/// Each word that is not zero: its offset, its first value and the bits that can be written.
const WORDS: [(usize, u32, u32); 20] = [
    (0x00, IDENTITY, 0),
    (
        COMMAND,
        STATUS_CAPABILITIES,
        COMMAND_MEMORY | COMMAND_MASTER | COMMAND_ERRORS | COMMAND_NO_INTX,
    ),
    // A 3D controller, so that firmware and Linux do not take it for the boot display.
    (0x08, 0x0302_00a3, 0),
    // The cache line size and the latency timer.
    (0x0c, 0, 0xffff),
    (BAR0, 0, !(REGISTER_BYTES as u32 - 1)),
    (BAR1, PREFETCHABLE_64, !(Aperture::Bar1.bytes() as u32 - 1)),
    (BAR1 + 4, 0, !0),
    (BAR3, PREFETCHABLE_64, !(Aperture::Bar3.bytes() as u32 - 1)),
    (BAR3 + 4, 0, !0),
    (0x2c, IDENTITY, 0),
    (0x34, POWER as u32, 0),
    (0x3c, PIN_A, 0xff),
    (POWER, 0x0003_0001 | (MSI as u32) << 8, 0),
    (POWER_STATE, NO_RESET_FROM_D3, D3_HOT),
    (MSI, 0x0080_0005 | (ADVANCED as u32) << 8, MSI_ENABLE),
    (MSI + 4, 0, !3),
    (MSI + 8, 0, !0),
    (MSI + 12, 0, 0xffff),
    (ADVANCED, 0x0306_0013, 0),
    (ADVANCED_CONTROL, 0, FUNCTION_RESET),
];

/// Where the guest has put the BARs; empty for one that does not decode.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Bars {
    pub registers: Range<u64>,
    pub bar1: Range<u64>,
    pub bar3: Range<u64>,
}

pub struct Config([u32; WORDS.len()]);

impl Config {
    pub fn new() -> Self {
        Self(WORDS.map(|(_, value, _)| value))
    }

    fn word(&self, offset: usize) -> u32 {
        WORDS.iter().zip(self.0).find(|(word, _)| word.0 == offset).map_or(0, |(_, value)| value)
    }

    /// `pending` says whether the GPU wants to interrupt.
    pub fn read(&self, offset: u16, width: Width, pending: bool) -> u64 {
        let status = if pending && self.uses_pin() { STATUS_INTX } else { 0 };
        let word = |at| u64::from(self.word(at) | if at == COMMAND { status } else { 0 });
        let (first, shift) = (usize::from(offset) & !3, offset % 4 * 8);
        (word(first) | word(first + 4) << 32) >> shift & width.ones()
    }

    pub fn write(&mut self, offset: u16, width: Width, value: u64) {
        for (at, byte) in (usize::from(offset)..).zip(value.to_le_bytes()).take(width as usize) {
            let shift = at % 4 * 8;
            let found = WORDS.iter().zip(&mut self.0).find(|(word, _)| word.0 == at & !3);
            if let Some(((_, _, writable), word)) = found {
                // There is no D1 or D2.
                let refused = at == POWER_STATE && matches!(byte & 3, 1 | 2);
                let mask = if refused { 0 } else { writable & 0xff << shift };
                *word = *word & !mask | u32::from(byte) << shift & mask;
            }
        }
    }

    fn pair(&self, offset: usize) -> u64 {
        u64::from(self.word(offset)) | u64::from(self.word(offset + 4)) << 32
    }

    pub fn bars(&self) -> Bars {
        if self.word(COMMAND) & COMMAND_MEMORY == 0 || self.asleep() {
            return Bars::default();
        }
        // A BAR at zero is unplaced, and one of all ones is being sized.
        let place = |bar: u64, bytes: u64| match bar & !0xf {
            0 => 0..0,
            start if start >> 52 != 0 || (start + bytes) == 1 << 32 => 0..0,
            start => start..start + bytes,
        };
        Bars {
            registers: place(self.word(BAR0).into(), REGISTER_BYTES),
            bar1: place(self.pair(BAR1), Aperture::Bar1.bytes()),
            bar3: place(self.pair(BAR3), Aperture::Bar3.bytes()),
        }
    }

    /// Whether the guest has asked for a reset of the function.
    pub fn wants_reset(&self) -> bool {
        self.word(ADVANCED_CONTROL) & FUNCTION_RESET != 0
    }

    /// Whether it is in D3, where only configuration space answers.
    pub fn asleep(&self) -> bool {
        self.word(POWER_STATE) & D3_HOT != 0
    }

    /// Whether it may reach the guest's RAM.
    pub fn bus_master(&self) -> bool {
        self.word(COMMAND) & COMMAND_MASTER != 0 && !self.asleep()
    }

    fn uses_pin(&self) -> bool {
        self.word(MSI) & MSI_ENABLE == 0
    }

    /// Whether it may assert its interrupt pin.
    pub fn intx(&self) -> bool {
        self.uses_pin() && self.word(COMMAND) & COMMAND_NO_INTX == 0 && !self.asleep()
    }

    /// The address and data of the MSI, if it may send one. That is a write like any other.
    pub fn msi(&self) -> Option<(u64, u16)> {
        let message = (self.pair(MSI + 4), self.word(MSI + 12) as u16);
        (!self.uses_pin() && self.bus_master()).then_some(message)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bars_show_their_size_and_decode_only_when_placed() {
        let mut config = Config::new();
        config.write(4, Width::Half, 2);
        config.write(0x1c, Width::Double, !0);
        assert_eq!(config.read(0x1c, Width::Word, false), 0xff80_000c);
        assert_eq!(config.bars(), Bars::default());
        config.write(0x1c, Width::Double, 0x1_0080_0000);
        assert_eq!(config.bars().bar3, 0x1_0080_0000..0x1_0100_0000);
        config.write(4, Width::Byte, 0);
        assert_eq!(config.bars(), Bars::default());
    }

    #[test]
    fn the_identity_is_fixed_at_every_width() {
        let mut config = Config::new();
        config.write(0, Width::Word, 0);
        assert_eq!(config.read(2, Width::Half, false), 0x06d8);
        assert_eq!(config.read(1, Width::Byte, false), 0x10);
        assert_eq!(config.read(0xffff, Width::Word, false), 0);
    }
}
