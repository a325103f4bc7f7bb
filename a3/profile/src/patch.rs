//! The mmio list: registers that the firmware sets when it first loads a channel's context.

use crate::format::Record;

/// A buffer that PGRAPH needs in each address space.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Buffer {
    /// The page pool.
    PagePool = 1,
    /// The circular buffer of bundles.
    Bundle = 2,
    /// The circular buffer of attributes.
    Attribute = 3,
}

/// One entry of the mmio list.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Patch {
    /// The register to set.
    pub register: u32,
    /// Its value, without the address.
    pub value: u32,
    /// The buffer whose virtual address joins the value, and how far it is shifted right.
    pub address: Option<(Buffer, u8)>,
}

impl Patch {
    pub(crate) fn decode(record: Record) -> Option<Self> {
        let Record { tag, register, operands: [value, shift] } = record;
        let buffers = [Buffer::PagePool, Buffer::Bundle, Buffer::Attribute];
        let address = match (tag, u8::try_from(shift).ok()?) {
            (0, 0) => None,
            // A 40-bit address must fit the register, and a 128 KiB alignment must suffice.
            (_, shift @ 8..=17) => Some((buffers.into_iter().find(|&b| b as u8 == tag)?, shift)),
            _ => return None,
        };
        register.is_multiple_of(4).then_some(Self { register, value, address })
    }

    pub(crate) fn relocate(self, [page_pool, bundle, attribute]: [u64; 3]) -> (u32, u32) {
        let address = match self.address {
            None => 0,
            Some((Buffer::PagePool, shift)) => page_pool >> shift,
            Some((Buffer::Bundle, shift)) => bundle >> shift,
            Some((Buffer::Attribute, shift)) => attribute >> shift,
        };
        (self.register, self.value | address as u32)
    }
}
