//! A fresh channel's graphics context: the golden image, and the mmio list that goes with it.

use gxen_gf100::Mmio;
use gxen_profile::{Board, Buffer, MAX_PATCHES, Patch};

use super::Error;
use super::registers::*;

const PAGE_POOL_BYTES: u32 = 0x8000;
const ATTRIBUTE_BYTES_PER_TPC: u32 = 0x20 * 0x324;
const BUNDLE_SIZE_MASK: u32 = 0xffff;
/// The attribute registers keep flags above their address.
const ATTRIBUTE_FLAGS: u32 = 0xf000_0000;
/// The words that give the mmio list's length and address.
const LIST_POINTER_BYTES: usize = 8;

const INSTANCE_DIRECTORY: u64 = 0x200;
const INSTANCE_CONTEXT: u64 = 0x210;
const PAGE_SHIFT: u32 = 12;
const BIG_PAGE_SHIFT: u32 = 17;
const DIRECTORY_SHIFT: u32 = 27;
const WINDOW_SHIFT: u32 = 16;

/// The graphics context of a channel that has not run yet.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Context {
    /// The context itself.
    pub image: Vec<u8>,
    /// Its (register, value) pairs, with the addresses of that channel's buffers.
    pub mmio_list: Vec<(u32, u32)>,
}

impl Context {
    /// Reads the context of a bound channel from VRAM, and puts the PRAMIN window back.
    pub fn capture(gpu: &mut impl Mmio, channel: u32) -> Result<Self, Error> {
        let bytes = gpu.read(CONTEXT_SIZE).into();
        let instance = frame_address(gpu.read(CHANNEL_TABLE + 8 * channel) << 4);
        let saved = gpu.read(WINDOW_BASE);
        let context = Vram { gpu, base: saved }.context(instance, bytes);
        gpu.write(WINDOW_BASE, saved);
        context
    }

    /// The image without the recorded channel's pointer to its list.
    pub(super) fn golden(&self) -> Vec<u8> {
        let mut golden = self.image.clone();
        golden.iter_mut().take(LIST_POINTER_BYTES).for_each(|byte| *byte = 0);
        golden
    }

    pub(super) fn buffers(&self, board: &Board) -> Result<[u32; 3], Error> {
        let bundle = self.mmio_list.iter().find(|(register, _)| *register == BUNDLE_SIZE);
        let (_, bundle) = bundle.ok_or(Error::Missing("the bundle buffer's size"))?;
        let tpcs: u32 = board.tpcs.into_iter().map(u32::from).sum();
        Ok([PAGE_POOL_BYTES, (bundle & BUNDLE_SIZE_MASK) << 8, tpcs * ATTRIBUTE_BYTES_PER_TPC])
    }

    pub(super) fn patches(&self) -> Result<Vec<Patch>, Error> {
        let patches: Vec<Patch> = self.mmio_list.iter().copied().map(patch).collect();
        let names = |buffer| patches.iter().any(|p| p.address.is_some_and(|(b, _)| b == buffer));
        if [Buffer::PagePool, Buffer::Bundle, Buffer::Attribute].into_iter().all(names) {
            Ok(patches)
        } else {
            Err(Error::Missing("a buffer's address in the mmio list"))
        }
    }
}

fn patch((register, value): (u32, u32)) -> Patch {
    let (value, address) = if PAGE_POOL_ADDRESSES.contains(&register) {
        (0, Some((Buffer::PagePool, 8)))
    } else if BUNDLE_ADDRESSES.contains(&register) {
        (0, Some((Buffer::Bundle, 8)))
    } else if ATTRIBUTE_ADDRESSES.contains(&register) {
        (value & ATTRIBUTE_FLAGS, Some((Buffer::Attribute, 12)))
    } else {
        (value, None)
    };
    Patch { register, value, address }
}

/// The address in bits 31:4 of a table entry.
fn frame_address(entry: u32) -> u64 {
    u64::from(entry >> 4) << PAGE_SHIFT
}

fn low_bits(address: u64, bits: u32) -> u64 {
    address & ((1 << bits) - 1)
}

/// VRAM, through the PRAMIN window.
struct Vram<'a, G> {
    gpu: &'a mut G,
    base: u32,
}

impl<G: Mmio> Vram<'_, G> {
    fn context(&mut self, instance: u64, bytes: u64) -> Result<Context, Error> {
        let directory = self.pointer(instance + INSTANCE_DIRECTORY) & !0xfff;
        let address = self.pointer(instance + INSTANCE_CONTEXT) & !0xff;
        let words = self.virtual_words(directory, address, bytes)?;
        let (count, list) = match words[..] {
            [count, list, ..] if (1..=MAX_PATCHES).contains(&(count as usize)) => (count, list),
            _ => return Err(Error::Missing("an mmio list in the channel's context")),
        };
        let list = self.virtual_words(directory, u64::from(list) << 8, u64::from(count) * 8)?;
        Ok(Context {
            image: words.into_iter().flat_map(u32::to_le_bytes).collect(),
            mmio_list: list.chunks_exact(2).map(|pair| (pair[0], pair[1])).collect(),
        })
    }

    fn virtual_words(&mut self, directory: u64, start: u64, bytes: u64) -> Result<Vec<u32>, Error> {
        let mut words = Vec::new();
        let mut page = 0;
        for address in (start..start + bytes).step_by(4) {
            let offset = low_bits(address, PAGE_SHIFT);
            if address == start || offset == 0 {
                let found = self.translate(directory, address - offset);
                page = found.ok_or(Error::Unmapped { address })?;
            }
            words.push(self.word(page + offset));
        }
        Ok(words)
    }

    /// Walks tables that are in VRAM to a page that is, as nouveau places all of these.
    fn translate(&mut self, directory: u64, address: u64) -> Option<u64> {
        const TABLE_IN_VRAM: u32 = 1;
        const VALID: u32 = 1;
        const PAGE_APERTURE: u32 = 0b110;
        let entry = directory + 8 * (address >> DIRECTORY_SHIFT);
        [(entry, BIG_PAGE_SHIFT), (entry + 4, PAGE_SHIFT)].into_iter().find_map(|(half, shift)| {
            let table = Some(self.word(half)).filter(|table| table & 3 == TABLE_IN_VRAM)?;
            let entry = frame_address(table) + 8 * (low_bits(address, DIRECTORY_SHIFT) >> shift);
            let (low, high) = (self.word(entry), self.word(entry + 4));
            (low & VALID != 0 && high & PAGE_APERTURE == 0)
                .then(|| frame_address(low) + low_bits(address, shift))
        })
    }

    /// A 40-bit address.
    fn pointer(&mut self, address: u64) -> u64 {
        u64::from(self.word(address)) | u64::from(self.word(address + 4) & 0xff) << 32
    }

    fn word(&mut self, address: u64) -> u32 {
        let base = (address >> WINDOW_SHIFT) as u32;
        if base != self.base {
            self.gpu.write(WINDOW_BASE, base);
            self.base = base;
        }
        self.gpu.read(WINDOW + low_bits(address, WINDOW_SHIFT) as u32)
    }
}
