//! PCI configuration space.

use core::ops::Range;

use gxen_protocol::layout::REGISTER_BYTES;
use gxen_protocol::{Aperture, Width};

const COMMAND: usize = 0x04;
const COMMAND_MEMORY: u32 = 1 << 1;
const BAR0: usize = 0x10;
const BAR1: usize = 0x14;
const BAR3: usize = 0x1c;
const MSI: usize = 0x68;
const MSI_ENABLE: u32 = 1 << 16;
const PREFETCHABLE_64: u32 = 0xc;

/// Each word that is not zero: its offset, its first value and the bits that can be written.
const WORDS: [(usize, u32, u32); 15] = [
    (0x00, 0x06d8_10de, 0),
    (COMMAND, 0x0010_0000, 0x0406),
    // A 3D controller, so that firmware and Linux do not take it for the boot display.
    (0x08, 0x0302_00a3, 0),
    (0x0c, 0, 0xff),
    (BAR0, 0, !(REGISTER_BYTES as u32 - 1)),
    (BAR1, PREFETCHABLE_64, !(Aperture::Bar1.bytes() as u32 - 1)),
    (BAR1 + 4, 0, !0),
    (BAR3, PREFETCHABLE_64, !(Aperture::Bar3.bytes() as u32 - 1)),
    (BAR3 + 4, 0, !0),
    (0x34, MSI as u32, 0),
    (0x3c, 0, 0xff),
    (MSI, 0x0080_0005, MSI_ENABLE),
    (MSI + 4, 0, !3),
    (MSI + 8, 0, !0),
    (MSI + 12, 0, 0xffff),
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

    pub fn word(&self, offset: usize) -> u32 {
        WORDS.iter().zip(self.0).find(|(word, _)| word.0 == offset).map_or(0, |(_, value)| value)
    }

    pub fn read(&self, offset: u16, width: Width) -> u64 {
        let offset = usize::from(offset);
        (self.pair(offset & !3) >> (offset % 4 * 8)) & width.ones()
    }

    pub fn write(&mut self, offset: u16, width: Width, value: u64) {
        for (at, byte) in (usize::from(offset)..).zip(value.to_le_bytes()).take(width as usize) {
            let shift = at % 4 * 8;
            let found = WORDS.iter().zip(&mut self.0).find(|(word, _)| word.0 == at & !3);
            if let Some(((_, _, writable), word)) = found {
                let mask = writable & 0xff << shift;
                *word = *word & !mask | u32::from(byte) << shift & mask;
            }
        }
    }

    fn pair(&self, offset: usize) -> u64 {
        u64::from(self.word(offset)) | u64::from(self.word(offset + 4)) << 32
    }

    pub fn bars(&self) -> Bars {
        if self.word(COMMAND) & COMMAND_MEMORY == 0 {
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

    /// The address and data of the MSI, if it is enabled.
    pub fn msi(&self) -> Option<(u64, u16)> {
        (self.word(MSI) & MSI_ENABLE != 0).then(|| (self.pair(MSI + 4), self.word(MSI + 12) as u16))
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
        assert_eq!(config.read(0x1c, Width::Word), 0xff80_000c);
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
        assert_eq!(config.read(2, Width::Half), 0x06d8);
        assert_eq!(config.read(1, Width::Byte), 0x10);
        assert_eq!(config.read(0xffff, Width::Word), 0);
    }
}
