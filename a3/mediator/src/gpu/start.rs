//! Brings the GPU up: the profile's stages, with A3's own set-up between them.

use std::iter::repeat_n;
use std::prelude::v1::vec;

use gxen_gf100::channel::{CHANNELS, POLL_AREA_BYTES, instance};
use gxen_gf100::mmu::{BIG_PAGE, PAGE, PageSize, Pde, Pte, SPAN};
use gxen_gf100::reg::{bus, fifo, pbdma, pmc, tlb};
use gxen_profile::{Placement, Stage};

use super::fifo::Channels;
use super::layout::{self, BAR1, BAR3, COPIER, OwnSpace, VramAddr};
use super::{Device, copier};
use crate::{DMA_PAGES, Platform, StartError};

/// For each engine, the PBDMA that serves it: copy engine 0 does not share PGRAPH's.
const ENGINE_PBDMA: [u32; 6] = [0, 1, 1, 1, 2, 1];

impl<P: Platform> Device<'_, P> {
    /// Initialises a GPU in any state. Afterwards the BARs show no guest's memory.
    pub fn start(&mut self) -> Result<(), StartError> {
        (self.gpu.stuck, self.gpu.window, self.gpu.channels) = (None, None, Channels::new());
        self.gpu.profile.check_board(self.platform)?;
        self.quiet();
        self.replay(Stage::Board)?;
        self.bootstrap();
        self.start_fifo();
        self.replay(Stage::Copy)?;
        self.start_copier();
        self.start_copy_channel();
        self.complete_tables();
        self.clear(layout::END, self.gpu.profile.scratch_bytes().next_multiple_of(PAGE));
        self.finish();
        self.replay(Stage::Graph)?;
        self.set(pmc::INTR_MASK, pmc::FIFO | pmc::GRAPH);
        self.platform.write_byte(pmc::MSI_REARM, 0xff);
        self.set(pmc::INTR_ENABLE, 1);
        self.gpu.stuck.map_or(Ok(()), |what| Err(StartError::Stuck(what)))
    }

    /// Resets the engines without reading anything, as a GPU that reads as all ones needs.
    /// Every other unit is left on, as nouveau leaves it.
    pub fn jolt(&mut self) {
        self.platform.write(pmc::ENABLE, !0);
        self.platform.write(pmc::ENABLE, !(pmc::FIFO | pmc::GRAPH));
    }

    /// Stops the GPU's interrupts and its work.
    pub fn quiet(&mut self) {
        self.set(pmc::INTR_ENABLE, 0);
        self.set(pmc::INTR_ENABLE_1, 0);
        self.enable(pmc::FIFO | pmc::GRAPH, false);
    }

    fn enable(&mut self, units: u32, on: bool) {
        let enabled = self.platform.read(pmc::ENABLE);
        self.set(pmc::ENABLE, if on { enabled | units } else { enabled & !units });
        self.platform.read(pmc::ENABLE);
    }

    pub(super) fn replay(&mut self, stage: Stage) -> Result<(), StartError> {
        if let Some(what) = self.gpu.stuck {
            return Err(StartError::Stuck(what));
        }
        let placement = Placement { vram: layout::END.0, flush_page: self.platform.dma_bus(0) };
        self.gpu.window = None;
        Ok(self.gpu.profile.replay(stage, self.platform, &placement)?)
    }

    /// Writes an instance block word by word.
    fn poke_instance(&mut self, space: OwnSpace, limit: u64, more: &[(usize, u64)]) {
        let mut fields = vec![(instance::DIRECTORY, space.directory.0)];
        fields.extend([(instance::LIMIT, limit)].iter().chain(more));
        let block = instance::build(&fields);
        let words = (0..PAGE as usize).step_by(8).map(|offset| instance::field(&block, offset));
        self.poke_all(space.instance, words);
        let directory = Pde::default().with(PageSize::Small, space.table.0);
        self.poke_all(space.directory, [directory.0]);
    }

    /// Writes just enough for the copy engine to run and write the rest. Limits keep the GPU,
    /// and guests that still have slices, from the entries that are not written yet.
    fn bootstrap(&mut self) {
        let spare = repeat_n(layout::SPARE_USERD, CHANNELS - 1);
        let poll_area = [layout::COPIER_USERD].into_iter().chain(spare);
        self.poke_all(BAR1.table, poll_area.map(|page| Pte::vram(page.0).0));
        self.poke_instance(BAR1, POLL_AREA_BYTES - 1, &[]);
        self.poke_all(BAR3.table, [0]);
        self.poke_instance(BAR3, PAGE - 1, &[]);

        let spans = self.gpu.profile.board().vram_bytes.div_ceil(SPAN);
        let ring = copier::RING as u64 | u64::from(copier::RING_ENTRIES.ilog2()) << 48;
        let channel = [
            (instance::USERD, layout::COPIER_USERD.0),
            (instance::RING, ring),
            (instance::COPY_CONTEXT, copier::CONTEXT | instance::CONTEXT_VALID),
        ];
        self.poke_instance(COPIER, copier::LINEAR + spans * SPAN - 1, &channel);
        for page in [layout::COPIER_USERD, layout::COPIER_CONTEXT] {
            self.poke_all(page, repeat_n(0, PAGE as usize / 8));
        }
        for page in 0..DMA_PAGES {
            let entry = Pte::system(self.platform.dma_bus(page));
            self.poke_all(COPIER.table + page as u64 * 8, [entry.0]);
        }
        let context = COPIER.table + copier::CONTEXT / PAGE * 8;
        self.poke_all(context, [Pte::vram(layout::COPIER_CONTEXT.0).0]);

        let table = |span| layout::LINEAR_TABLES.0 + span * PageSize::Big.table_bytes();
        let directory = (0..spans).map(|span| Pde::default().with(PageSize::Big, table(span)).0);
        self.poke_all(COPIER.directory + copier::LINEAR / SPAN * 8, directory);
        let own = layout::LINEAR_TABLES + layout::BASE.0 / BIG_PAGE * 8;
        self.poke_all(own, linear(layout::BASE, layout::END));
        self.poke_all(layout::IDLE_PLAYLIST, [super::fifo::playlist_entry(0)]);
        self.bind_bars();
    }

    pub(super) fn bind_bars(&mut self) {
        self.flush_apertures();
        self.set(bus::BAR1_BLOCK, bus::PAGED | BAR1.instance.page());
        self.set(bus::BAR3_BLOCK, bus::PAGED | BAR3.instance.page());
        self.flush_apertures();
        self.invalidate(None, tlb::ALL_DIRECTORIES);
    }

    fn complete_tables(&mut self) {
        let (table_bytes, used) = (PageSize::Small.table_bytes(), POLL_AREA_BYTES / PAGE * 8);
        self.clear(BAR1.table + used, table_bytes - used);
        self.clear(BAR3.table, table_bytes);
        self.clear(layout::SPARE_USERD, PAGE);
        let end = VramAddr(self.gpu.profile.board().vram_bytes);
        self.store_all(layout::LINEAR_TABLES, linear(VramAddr(0), end));
        (0..self.slots()).for_each(|slot| self.park_slot(slot));
        let (bar1, bar3) = self.platform.bar_bytes();
        for (space, bytes) in [(BAR1, bar1), (BAR3, bar3)] {
            let limit = bytes.clamp(POLL_AREA_BYTES, layout::BAR_BYTES) - 1;
            self.store_all(space.instance + instance::LIMIT as u64, [limit]);
        }
        self.finish();
        self.bind_bars();
    }

    /// The masks here are those that nouveau sets on a GF100. Not all their bits have known names.
    fn start_fifo(&mut self) {
        self.enable(pmc::FIFO, false);
        self.enable(pmc::FIFO, true);
        let all = (1 << pbdma::COUNT) - 1;
        self.set(pmc::PBDMA_ENABLE, all);
        self.set(fifo::PBDMA_ENABLE, all);
        for (register, pbdma) in (fifo::ENGINE_PBDMAS..).step_by(4).zip(ENGINE_PBDMA) {
            self.set(register, !(1 << pbdma));
        }
        self.set(fifo::PLAYLIST_INTR_ENABLE, 0xbfff_ffff);
        for base in (0..pbdma::COUNT).map(|unit| unit * pbdma::STRIDE) {
            let stall = self.platform.read(base + pbdma::INTR_STALL);
            self.set(base + pbdma::INTR_STALL, stall & !0x1000_0100);
            self.set(base + pbdma::INTR, !0);
            self.set(base + pbdma::INTR_ENABLE, !0x100);
        }
        let enable = self.platform.read(fifo::ENABLE);
        self.set(fifo::ENABLE, enable | 1);
        self.set(fifo::POLL_AREA, fifo::POLL_AREA_VALID);
        self.set(fifo::INTR, !0);
        // Not the switch timeout: A3's watchdog decides how long a kernel may run.
        self.set(fifo::INTR_ENABLE, fifo::INTR_FAULT | fifo::INTR_PBDMA | fifo::INTR_ENGINE);
        self.set(fifo::ENGINE_INTR_ENABLE, 1);
    }
}

/// Big-page entries that map this part of VRAM.
fn linear(start: VramAddr, end: VramAddr) -> impl Iterator<Item = u64> {
    (start.0..end.0).step_by(BIG_PAGE as usize).map(|address| Pte::vram(address).0)
}
