//! The slices of the real BARs that guests map.

use std::iter::repeat_n;

use gxen_gf100::mmu::{PAGE, Pte};
use gxen_protocol::Aperture;
use gxen_protocol::layout::{slice_offset, slots};

use super::Device;
use super::layout::{self, BAR_BYTES, VramAddr};
use crate::Platform;

/// The real BAR's directory, and the first entry of this slice in its table.
pub fn slice_tables(slot: u32, aperture: Aperture) -> (VramAddr, VramAddr) {
    let bar = if aperture == Aperture::Bar1 { layout::BAR1 } else { layout::BAR3 };
    (bar.directory, bar.table + slice_offset(slot, aperture) / PAGE * 8)
}

impl<P: Platform> Device<'_, P> {
    pub fn slots(&self) -> u32 {
        let (bar1, bar3) = self.platform.bar_bytes();
        slots(bar1.min(BAR_BYTES), bar3.min(BAR_BYTES))
    }

    /// Points a whole slot at one cleared page of its own. A guest keeps its slices after it is
    /// detached, and must then reach nothing else, nor make a BAR fault.
    pub fn park_slot(&mut self, slot: u32) {
        let page = layout::PARKING + u64::from(slot) * PAGE;
        self.clear(page, PAGE);
        for aperture in Aperture::ALL {
            let (directory, table) = slice_tables(slot, aperture);
            self.store_all(
                table,
                repeat_n(Pte::vram(page.0).0, (aperture.bytes() / PAGE) as usize),
            );
            self.flush_tlb(directory);
        }
    }
}
