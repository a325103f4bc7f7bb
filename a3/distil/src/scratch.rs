//! Lays out the buffers that the GPU reaches by physical address, so that A3 can move them.

use gxen_profile::{Board, Step};

use super::registers::{FLUSH_PAGE, LTC_COUNT, LTC_TAG_STORE, MMU_READ_BUFFER, MMU_WRITE_BUFFER};
use super::{Access, Error};

/// One big page, nouveau's default.
const MMU_BUFFER_BYTES: u32 = 128 << 10;
const MMU_BUFFER_UNIT: u32 = 256;
const MAX_LTCS: u32 = 16;
/// The tag store's address counts in this many bytes for each LTC.
const TAG_UNIT_PER_LTC: u32 = 0x800;
/// nouveau keeps one tag for each big page of a quarter of VRAM, in blocks of 64.
const VRAM_PER_TAG_BLOCK: u64 = 64 * 4 * (128 << 10);
const MAX_TAG_BLOCKS: u64 = (1 << 17) / 64;
const TAG_BLOCK_BYTES: u32 = 0x6000;

/// The scratch VRAM: two MMU buffers, and then the tag store with a margin before it.
pub struct Scratch {
    pub bytes: u32,
    tag_offset: u32,
    tag_unit: u32,
}

impl Scratch {
    pub fn plan(board: &Board, accesses: &[Access]) -> Result<Self, Error> {
        let ltcs = accesses.iter().rfind(|access| access.writes(LTC_COUNT));
        let ltcs = ltcs.map(|access| access.value).filter(|n| (1..=MAX_LTCS).contains(n));
        let tag_unit = ltcs.ok_or(Error::Missing("the number of LTCs"))? * TAG_UNIT_PER_LTC;
        let tag_offset = 2 * MMU_BUFFER_BYTES + tag_unit.max(TAG_BLOCK_BYTES);
        let blocks = board.vram_bytes.div_ceil(VRAM_PER_TAG_BLOCK).min(MAX_TAG_BLOCKS) as u32;
        let bytes = tag_offset + tag_unit + blocks * TAG_BLOCK_BYTES;
        Ok(Self { bytes: bytes.next_multiple_of(MMU_BUFFER_BYTES), tag_offset, tag_unit })
    }

    /// The step for a write, relocated if the register holds a physical address.
    pub fn write(&self, register: u32, value: u32) -> Step {
        let scratch = |offset, unit| Step::WriteScratch { register, offset, unit };
        match register {
            MMU_WRITE_BUFFER => scratch(0, MMU_BUFFER_UNIT),
            MMU_READ_BUFFER => scratch(MMU_BUFFER_BYTES, MMU_BUFFER_UNIT),
            LTC_TAG_STORE => scratch(self.tag_offset, self.tag_unit),
            FLUSH_PAGE => Step::WriteFlushPage { register },
            _ => Step::Write { register, value },
        }
    }
}
