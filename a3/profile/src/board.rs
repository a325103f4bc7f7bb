//! What tells one board from another, and how it is read from the GPU.

use core::fmt;

use gxen_gf100::Mmio;
use gxen_gf100::reg::pmc;

use crate::checksum::crc32;
use crate::{Error, Profile};

const DEVINIT: u32 = 0x2240c;
const DEVINIT_POSTED: u32 = 1 << 1;
const PARTITION_COUNT: u32 = 0x22438;
const PARTITIONS_DISABLED: u32 = 0x22554;
const PARTITION_MIB: u32 = 0x11_020c;
const PARTITION_STRIDE: usize = 0x1000;
const MAX_PARTITIONS: u32 = 16;
const ROM_SHADOW: u32 = 0x8_8050;
const ROM_SHADOW_ON: u32 = 1;
const ROM: u32 = 0x30_0000;
const ROM_BLOCK_WORDS: usize = 128;
const GRAPH_UNITS: u32 = 0x40_9604;
const GRAPH_UNITS_MASK: u8 = 0x1f;
const TPC_COUNTS: [u32; 4] = [0x50_2608, 0x50_a608, 0x51_2608, 0x51_a608];

/// The identity of a board.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Board {
    /// Register 0: the chip and its revision.
    pub chip_id: u32,
    /// The CRC-32 of the first image in the board's ROM.
    pub vbios_checksum: u32,
    /// VRAM that is contiguous from address 0: all of it, unless partitions differ in size.
    pub vram_bytes: u64,
    /// Graphics processing clusters.
    pub gpcs: u8,
    /// Raster output units.
    pub rops: u8,
    /// Texture processing clusters in each GPC.
    pub tpcs: [u8; 4],
}

impl Board {
    /// Reads the identity of a board that has run its POST, and leaves the board as it was.
    pub fn probe(gpu: &mut impl Mmio) -> Result<Self, Error> {
        let (chip_id, vbios_checksum) = (chip_id(gpu)?, vbios_checksum(gpu)?);
        Ok(Self { chip_id, vbios_checksum, ..Self::default() }.with_units_of(gpu))
    }

    fn with_units_of(self, gpu: &mut impl Mmio) -> Self {
        // PGRAPH answers only while it is out of reset.
        let (gpcs, rops, tpcs) = with_bit(gpu, pmc::ENABLE, pmc::GRAPH, true, |gpu| {
            let [gpcs, _, rops, _] = gpu.read(GRAPH_UNITS).to_le_bytes();
            let (gpcs, mut tpcs) = (gpcs & GRAPH_UNITS_MASK, [0; 4]);
            for (count, register) in tpcs.iter_mut().zip(TPC_COUNTS).take(gpcs.into()) {
                *count = gpu.read(register) as u8;
            }
            (gpcs, rops & GRAPH_UNITS_MASK, tpcs)
        });
        Self { vram_bytes: vram_bytes(gpu), gpcs, rops, tpcs, ..self }
    }
}

impl fmt::Display for Board {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { gpcs, rops, tpcs, .. } = self;
        let mib = self.vram_bytes >> 20;
        write!(f, "{gpcs} GPCs with {tpcs:?} TPCs, {rops} ROPs and {mib} MiB of VRAM")
    }
}

impl Profile<'_> {
    /// Refuses a board other than the recorded one, and leaves the board as it was.
    ///
    /// A board that has not run its POST cannot yet count its units and memory, so
    /// [`Stage::Board`](crate::Stage::Board) compares those as soon as it can.
    pub fn check_board(&self, gpu: &mut impl Mmio) -> Result<(), Error> {
        let (recorded, found) = (self.board().chip_id, chip_id(gpu)?);
        if found != recorded {
            return Err(Error::OtherChip { recorded, found });
        }
        let (recorded, found) = (self.board().vbios_checksum, vbios_checksum(gpu)?);
        if found != recorded {
            return Err(Error::OtherVbios { recorded, found });
        }
        if is_posted(gpu) { self.check_units(gpu) } else { Ok(()) }
    }

    pub(crate) fn check_units(&self, gpu: &mut impl Mmio) -> Result<(), Error> {
        let (recorded, found) = (self.board(), self.board().with_units_of(gpu));
        if found == recorded { Ok(()) } else { Err(Error::OtherUnits { recorded, found }) }
    }
}

pub(crate) fn chip_id(gpu: &mut impl Mmio) -> Result<u32, Error> {
    match gpu.read(pmc::CHIP_ID) {
        u32::MAX => Err(Error::NoAnswer),
        id => Ok(id),
    }
}

pub(crate) fn is_posted(gpu: &mut impl Mmio) -> bool {
    gpu.read(DEVINIT) & DEVINIT_POSTED != 0
}

fn vbios_checksum(gpu: &mut impl Mmio) -> Result<u32, Error> {
    with_bit(gpu, ROM_SHADOW, ROM_SHADOW_ON, false, |gpu| {
        let first = gpu.read(ROM);
        let [0x55, 0xaa, blocks, _] = first.to_le_bytes() else {
            return Err(Error::NoVbios { found: first });
        };
        let words = usize::from(blocks.max(1)).saturating_mul(ROM_BLOCK_WORDS);
        Ok(crc32((ROM..).step_by(4).take(words).flat_map(|at| gpu.read(at).to_le_bytes())))
    })
}

/// Memory is interleaved over the partitions until the smallest is full.
fn vram_bytes(gpu: &mut impl Mmio) -> u64 {
    let partitions = gpu.read(PARTITION_COUNT).min(MAX_PARTITIONS);
    let disabled = gpu.read(PARTITIONS_DISABLED);
    let (count, smallest_mib) = (0..partitions)
        .zip((PARTITION_MIB..).step_by(PARTITION_STRIDE))
        .filter(|(index, _)| (disabled >> index) & 1 == 0)
        .map(|(_, register)| gpu.read(register))
        .filter(|&mib| mib != 0)
        .fold((0_u64, u32::MAX), |(count, least), mib| (count.saturating_add(1), least.min(mib)));
    count.saturating_mul(u64::from(smallest_mib) << 20)
}

/// Runs `body` with one bit of a register set or clear, and then puts the bit back.
fn with_bit<G: Mmio, T>(
    gpu: &mut G,
    register: u32,
    bit: u32,
    set: bool,
    body: impl FnOnce(&mut G) -> T,
) -> T {
    let before = gpu.read(register);
    if (before & bit != 0) == set {
        return body(gpu);
    }
    gpu.write(register, before ^ bit);
    gpu.read(register);
    let result = body(gpu);
    gpu.write(register, before);
    result
}
