//! Word-by-word access through the real PRAMIN window: for the start, and for trapped apertures.

use gxen_gf100::mmu::Pte;
use gxen_gf100::reg::bus;

use super::Device;
use super::layout::VramAddr;
use crate::Platform;

impl<P: Platform> Device<'_, P> {
    /// Points the window at this byte of the page that `page` maps, and returns its register.
    fn aim(&mut self, page: Pte, offset: u32) -> u32 {
        let bytes = u64::from(bus::WINDOW_BYTES);
        let address = page.address() + u64::from(offset);
        let base = ((address - address % bytes) >> 16) as u32 | u32::from(page.aperture()) << 24;
        if self.gpu.window.replace(base) != Some(base) {
            self.platform.write(bus::WINDOW_BASE, base);
        }
        bus::WINDOW + (address % bytes) as u32
    }

    /// Reads bytes that lie within one page.
    pub fn peek(&mut self, page: Pte, offset: u32, into: &mut [u8]) {
        let start = self.aim(page, offset);
        match into.as_chunks_mut() {
            (words, []) if start.is_multiple_of(4) => {
                for (at, word) in (start..).step_by(4).zip(words) {
                    *word = self.platform.read(at).to_le_bytes();
                }
            }
            _ => (start..).zip(into).for_each(|(at, byte)| *byte = self.platform.read_byte(at)),
        }
    }

    /// Writes bytes that lie within one page.
    pub fn poke(&mut self, page: Pte, offset: u32, bytes: &[u8]) {
        let start = self.aim(page, offset);
        match bytes.as_chunks() {
            (words, []) if start.is_multiple_of(4) => {
                for (at, word) in (start..).step_by(4).zip(words) {
                    self.platform.write(at, u32::from_le_bytes(*word));
                }
            }
            _ => (start..).zip(bytes).for_each(|(at, byte)| self.platform.write_byte(at, *byte)),
        }
    }

    /// Writes consecutive 64-bit values to VRAM.
    pub(super) fn poke_all(&mut self, start: VramAddr, values: impl IntoIterator<Item = u64>) {
        for (offset, value) in (0..).step_by(8).zip(values) {
            let address = start.0 + offset;
            self.poke(Pte::vram(address), address as u32 & 0xfff, &value.to_le_bytes());
        }
    }
}
