//! PGRAPH: its start, the golden context, and each channel's copy of that.

use super::{BIG_PAGE, Bar, Buffer, Bus, Driver, Mapping, PAGE, Place, Result, Space};
use super::{pte, registers as reg, words};

/// In [`reg::GRAPH_CONTROL`]: take methods from PFIFO.
pub(super) const RUNNING: u32 = 0x1_0001;
/// Where an instance block holds its context's virtual address.
pub const INSTANCE_CONTEXT: u64 = 0x210;
const CONTEXT_VALID: u64 = 4;
const TOP_BIT: u32 = 1 << 31;

const FALCON_START: u32 = 0x100;
const FALCON_CODE_PORT: u32 = 0x180;
const FALCON_DATA_PORT: u32 = 0x1c0;
const PORT_STEPS_ON_WRITE: u32 = 1 << 24;
/// The model imitates the firmware and runs none, so one block of any words stands in for it.
const FIRMWARE: [u32; 64] = [0x6778_656e; 64];
const FECS_LOAD_CONTEXT: u32 = 1;
const FECS_SWITCH_INTERRUPT: u32 = 0x100;

/// The page pool, bundle and attribute buffers. Compute work never touches them, so here they
/// are one small buffer.
const SHARED_BYTES: u64 = PAGE;

/// What every channel's context starts from.
#[derive(Debug, Default)]
pub(super) struct Graph {
    golden: Vec<u32>,
    mmu_buffers: u64,
}

impl<B: Bus> Driver<B> {
    pub(super) fn allocate_graph(&mut self) -> Result<()> {
        self.graph.mmu_buffers = self.allocate(Place::Vram, 2 * BIG_PAGE)?.address;
        Ok(())
    }

    /// Uploads firmware to the falcon at this offset.
    pub fn load_falcon(&mut self, falcon: u32) {
        for port in [FALCON_DATA_PORT, FALCON_CODE_PORT] {
            self.write(falcon + port, PORT_STEPS_ON_WRITE);
            FIRMWARE.iter().for_each(|&word| self.write(falcon + port + 4, word));
        }
    }

    /// Starts the falcon at this offset.
    pub fn start_falcon(&mut self, falcon: u32) {
        self.write(falcon + FALCON_START, 2);
    }

    /// Resets PGRAPH and starts it.
    pub fn start_graph(&mut self) -> Result<()> {
        self.reset_unit(reg::UNIT_GRAPH);
        self.write(reg::GRAPH_CONTROL, 0);
        self.write(reg::MMU_BUFFERS, (self.graph.mmu_buffers >> 8) as u32);
        self.write(reg::MMU_BUFFERS + 4, ((self.graph.mmu_buffers + BIG_PAGE) >> 8) as u32);
        self.write(reg::GRAPH_CONTROL, RUNNING);
        self.write(reg::GRAPH_INTERRUPTS, u32::MAX);
        self.write(reg::GRAPH_INTERRUPT_ENABLE, u32::MAX);
        self.load_falcon(reg::FECS);
        self.load_falcon(reg::GPCCS);
        self.start_falcon(reg::FECS);
        self.poll(reg::FECS_STATUS, |status| status & TOP_BIT != 0)
    }

    /// Has FECS load a blank context and save it again.
    pub(super) fn make_golden_context(&mut self) -> Result<()> {
        let bytes = u64::from(self.read(reg::FECS_CONTEXT_BYTES));
        let space = self.new_space()?;
        let instance = self.new_instance(space)?;
        let context = self.allocate_cleared(bytes)?;
        let context = self.map(space, context, 0)?;
        self.point_to_context(instance, context.address)?;

        self.write(reg::FECS_STATUS_CLEAR, TOP_BIT);
        self.write(reg::FECS_DATA, TOP_BIT | (instance.address >> 12) as u32);
        self.write(reg::FECS_COMMAND, FECS_LOAD_CONTEXT);
        self.poll(reg::FECS_STATUS, |status| status & TOP_BIT != 0)?;
        self.modify(reg::FECS_NEXT, TOP_BIT, 0);
        self.write(reg::FECS, FECS_SWITCH_INTERRUPT);
        self.poll(reg::FECS_CURRENT, |current| current & TOP_BIT == 0)?;

        self.graph.golden =
            self.read_through(Bar::Three, context.buffer.address, bytes as usize / 4)?;
        self.destroy(context)?;
        self.free(instance);
        self.drop_space(space);
        Ok(())
    }

    fn point_to_context(&mut self, instance: Buffer, address: u64) -> Result<()> {
        self.write_instance(instance.address + INSTANCE_CONTEXT, &words(address | CONTEXT_VALID))
    }

    /// Gives an instance block a fresh context whose mmio list also holds `extra`. Returns the
    /// context, the list and the buffers, which the caller frees.
    pub fn attach_context(
        &mut self,
        space: Space,
        instance: Buffer,
        extra: &[(u32, u32)],
    ) -> Result<[Mapping; 3]> {
        let shared = self.allocate(Place::Vram, SHARED_BYTES)?;
        let shared = self.map(space, shared, pte::PRIVILEGED)?;
        let (units, pages) = ((shared.address >> 8) as u32, (shared.address >> 12) as u32);
        let usual = [
            // The page pool.
            (0x40_800c, units),
            (0x41_9004, units),
            // The bundle buffer, and its size.
            (0x40_8004, units),
            (0x40_8008, TOP_BIT | 0x18),
            (0x41_8808, units),
            // The attribute buffer.
            (0x41_8810, TOP_BIT | pages),
            (0x41_9848, 1 << 28 | pages),
        ];
        let pairs: Vec<[u32; 2]> = usual.iter().chain(extra).map(|&pair| pair.into()).collect();
        let list = self.allocate(Place::Vram, pairs.len() as u64 * 8)?;
        self.write_instance(list.address, pairs.as_flattened())?;
        let list = self.map(space, list, pte::PRIVILEGED)?;

        let mut image = self.graph.golden.clone();
        image[..2].copy_from_slice(&[pairs.len() as u32, (list.address >> 8) as u32]);
        let context = self.create(space, Place::Vram, image.len() as u64 * 4)?;
        self.write_instance(context.buffer.address, &image)?;
        self.point_to_context(instance, context.address)?;
        Ok([context, list, shared])
    }
}
