//! Instance blocks, the poll area, GPFIFO entries and method headers.

/// The size of the channel table.
pub const CHANNELS: usize = 128;
/// Bytes of the poll area: a page for each channel.
pub const POLL_AREA_BYTES: u64 = CHANNELS as u64 * 4096;
/// In a GPFIFO entry: fetch with privilege.
pub const ENTRY_PRIVILEGED: u64 = 1 << 40;

/// Offsets in a channel's page of the poll area.
pub mod userd {
    /// The pushbuffer's read address, low word.
    pub const GET: u32 = 0x44;
    /// Its high word.
    pub const GET_HIGH: u32 = 0x60;
    /// The next GPFIFO entry to read.
    pub const GP_GET: u32 = 0x88;
    /// The next to write: the doorbell.
    pub const GP_PUT: u32 = 0x8c;
}

/// Offsets in an instance block.
pub mod instance {
    use crate::mmu::{LAST_ADDRESS, PAGE};

    /// The physical address of the channel's USERD page.
    pub const USERD: usize = 0x08;
    /// Holds [`SIGNED`].
    pub const SIGNATURE: usize = 0x10;
    /// What a valid block has at [`SIGNATURE`].
    pub const SIGNED: u32 = 0xface;
    /// The GPFIFO's virtual address, with log2 of its length from bit 48.
    pub const RING: usize = 0x48;
    /// The page directory's address, with its aperture in 1:0.
    pub const DIRECTORY: usize = 0x200;
    /// The last valid virtual address.
    pub const LIMIT: usize = 0x208;
    /// The virtual address of PGRAPH's context, with [`CONTEXT_VALID`].
    pub const GRAPH_CONTEXT: usize = 0x210;
    /// The same for copy engine 0.
    pub const COPY_CONTEXT: usize = 0x230;
    /// Marks a context address as virtual and present.
    pub const CONTEXT_VALID: u64 = 4;
    /// Bytes of a block that software fills in.
    pub const USED_BYTES: usize = 0x240;

    /// The words that are the same in every channel, with the values that nouveau gives them.
    const CONSTANTS: [(usize, u32); 12] = [
        (SIGNATURE, SIGNED),
        (0x30, 0xffff_f902),
        (0x54, 2),
        (0x84, 0x2040_0000),
        (0x94, 0x3000_0001),
        (0x9c, 0x100),
        (0xa4, 0x1f1f_1f1f),
        (0xa8, 0x1f1f_1f1f),
        (0xac, 0x1f),
        (0xb8, 0xf800_0000),
        (0xf8, 0x1000_3080),
        (0xfc, 0x1000_0010),
    ];

    /// Builds a channel's block from its 64-bit fields, given as offset and value.
    pub fn build(fields: &[(usize, u64)]) -> [u8; USED_BYTES] {
        let mut block = [0; USED_BYTES];
        let mut put = |offset: usize, bytes: &[u8]| {
            block.iter_mut().skip(offset).zip(bytes).for_each(|(to, from)| *to = *from);
        };
        for (offset, value) in CONSTANTS {
            put(offset, &value.to_le_bytes());
        }
        for (offset, value) in fields {
            put(*offset, &value.to_le_bytes());
        }
        block
    }

    /// A block's page directory and last valid address, if that directory is in VRAM.
    pub fn address_space(block: &[u8]) -> Option<(u64, u64)> {
        const APERTURE: u64 = 3;
        let [directory, limit] = [DIRECTORY, LIMIT].map(|at| field(block, at) & LAST_ADDRESS);
        (directory & APERTURE == 0).then_some((directory & !(PAGE - 1), limit))
    }

    /// The 64-bit field at this offset of a block; 0 if the block ends before the field does.
    pub fn field(block: &[u8], offset: usize) -> u64 {
        let bytes = block.get(offset..).and_then(<[u8]>::first_chunk);
        bytes.map_or(0, |bytes| u64::from_le_bytes(*bytes))
    }
}

/// The GPFIFO entry for `words` words at this virtual address.
pub const fn entry(address: u64, words: u32) -> u64 {
    address | (words as u64) << 42
}

/// The header of `count` words for consecutive methods.
pub const fn header(subchannel: u32, method: u32, count: u32) -> u32 {
    1 << 29 | count << 16 | subchannel << 13 | method >> 2
}
