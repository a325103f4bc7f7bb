//! The file: its header, its sections and their checks.

use core::fmt;

use crate::checksum::crc32;
use crate::{Board, Error, Patch, Step};

/// The format that this release reads and writes.
pub const VERSION: u32 = 1;
/// The most entries that an mmio list can have: it fits one page.
pub const MAX_PATCHES: usize = 512;

pub(crate) const MAGIC: [u8; 8] = *b"GXENPROF";
/// The magic, version, length and checksum, which every format starts with.
pub(crate) const PREAMBLE_BYTES: usize = 20;
const RECORD_BYTES: usize = 12;
const MAX_CONTEXT_BYTES: usize = 4 << 20;
const MAX_BUFFER_BYTES: u32 = 16 << 20;

/// A run of records in the file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Section {
    /// The VBIOS's scripts, for a board that has not run them since power came on.
    Post,
    /// The units below the engines.
    Board,
    /// Copy engine 0.
    Copy,
    /// PGRAPH.
    Graph,
    /// The mmio list.
    List,
}

impl Section {
    /// The sections that hold steps, in the order of the file.
    pub const STEPS: [Self; 4] = [Self::Post, Self::Board, Self::Copy, Self::Graph];
}

impl fmt::Display for Section {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Post => "POST",
            Self::Board => "board",
            Self::Copy => "copy engine",
            Self::Graph => "PGRAPH",
            Self::List => "mmio list",
        })
    }
}

/// The common shape of steps and list entries.
#[derive(Clone, Copy)]
pub(crate) struct Record {
    pub tag: u8,
    pub register: u32,
    pub operands: [u32; 2],
}

type Records<'a> = &'a [[u8; RECORD_BYTES]];

/// A checked profile, which borrows the file's bytes.
#[derive(Clone, Copy)]
pub struct Profile<'a> {
    board: Board,
    scratch_bytes: u32,
    buffers: [u32; 3],
    sections: [Records<'a>; 5],
    golden: &'a [u8],
}

impl<'a> Profile<'a> {
    /// Checks a profile whole. Bytes past its stated length, such as padding, are ignored.
    pub fn parse(file: &'a [u8]) -> Result<Self, Error> {
        let profile = Self::split(Reader(checked_body(file)?))?;
        profile.check_fields()?;
        profile.check_records()?;
        Ok(profile)
    }

    /// The board that the profile was recorded on.
    pub fn board(&self) -> Board {
        self.board
    }

    /// Bytes of VRAM that the GPU keeps for itself after a replay: MMU buffers and tag store.
    pub fn scratch_bytes(&self) -> u64 {
        self.scratch_bytes.into()
    }

    /// The image that each graphics context starts as. Words 0 and 1 are the caller's to set.
    pub fn golden(&self) -> &'a [u8] {
        self.golden
    }

    /// Bytes of the page pool, the bundle buffer and the attribute buffer.
    pub fn buffers(&self) -> [u32; 3] {
        self.buffers
    }

    /// The (register, value) pairs of a channel whose [`buffers`](Self::buffers) are at these
    /// virtual addresses, each aligned to 128 KiB. There are at most [`MAX_PATCHES`].
    pub fn mmio_list(&self, addresses: [u64; 3]) -> impl Iterator<Item = (u32, u32)> + use<'a> {
        let patches = self.records(Section::List).filter_map(Patch::decode);
        patches.map(move |patch| patch.relocate(addresses))
    }

    /// The steps of one of [`Section::STEPS`].
    pub fn steps(&self, section: Section) -> impl Iterator<Item = Step> + use<'a> {
        let scratch_bytes = self.scratch_bytes;
        let records = self.records(section).filter(move |_| section != Section::List);
        records.filter_map(move |record| Step::decode(record, scratch_bytes))
    }

    fn records(&self, section: Section) -> impl Iterator<Item = Record> + use<'a> {
        let records = self.sections.get(section as usize).copied().unwrap_or_default();
        records.iter().map(|&[r0, r1, r2, tag, a0, a1, a2, a3, b0, b1, b2, b3]| Record {
            tag,
            register: u32::from_le_bytes([r0, r1, r2, 0]),
            operands: [[a0, a1, a2, a3], [b0, b1, b2, b3]].map(u32::from_le_bytes),
        })
    }

    fn split(mut body: Reader<'a>) -> Result<Self, Error> {
        let board = Board {
            chip_id: body.word()?,
            vbios_checksum: body.word()?,
            vram_bytes: u64::from_le_bytes(body.array()?),
            gpcs: body.word()?.try_into().map_err(|_| Error::Field("GPC count"))?,
            rops: body.word()?.try_into().map_err(|_| Error::Field("ROP count"))?,
            tpcs: body.array()?,
        };
        let scratch_bytes = body.word()?;
        let buffers = [body.word()?, body.word()?, body.word()?];
        let mut sections = [Records::default(); 5];
        for section in &mut sections {
            *section = match body.section()?.as_chunks() {
                (records, []) => records,
                _ => return Err(Reader::BAD_LENGTH),
            };
        }
        let golden = body.section()?;
        require(body.0.is_empty(), "length")?;
        Ok(Self { board, scratch_bytes, buffers, sections, golden })
    }

    fn check_fields(&self) -> Result<(), Error> {
        let Board { vram_bytes, gpcs, tpcs, .. } = self.board;
        let (present, absent) = tpcs.split_at_checked(gpcs.into()).unwrap_or_default();
        require(!present.is_empty(), "GPC count")?;
        require(present.iter().any(|&n| n != 0) && absent.iter().all(|&n| n == 0), "TPC count")?;
        require((1..=1 << 40).contains(&vram_bytes), "VRAM size")?;
        require(self.scratch_bytes() < vram_bytes, "scratch size")?;
        require(self.buffers.iter().all(|n| (1..=MAX_BUFFER_BYTES).contains(n)), "buffer size")?;
        let context = self.golden.len();
        require(
            (8..=MAX_CONTEXT_BYTES).contains(&context) && context.is_multiple_of(4),
            "context size",
        )?;
        require(self.records(Section::List).count() <= MAX_PATCHES, "mmio list's length")
    }

    fn check_records(&self) -> Result<(), Error> {
        for section in Section::STEPS.into_iter().chain([Section::List]) {
            let malformed = |record| match section {
                Section::List => Patch::decode(record).is_none(),
                _ => Step::decode(record, self.scratch_bytes).is_none(),
            };
            if let Some(index) = self.records(section).position(malformed) {
                return Err(Error::Record { section, index });
            }
        }
        Ok(())
    }
}

impl fmt::Debug for Profile<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Profile").field("board", &self.board).finish_non_exhaustive()
    }
}

/// What follows the preamble, if the preamble vouches for it.
fn checked_body(file: &[u8]) -> Result<&[u8], Error> {
    let truncated = |needed| Error::Truncated { found: file.len(), needed };
    if file.iter().zip(MAGIC).any(|(&found, magic)| found != magic) {
        return Err(Error::NotAProfile);
    }
    let preamble = file.get(MAGIC.len()..PREAMBLE_BYTES).ok_or(truncated(PREAMBLE_BYTES))?;
    let mut preamble = Reader(preamble);
    let (version, length, stored) = (preamble.word()?, preamble.word()?, preamble.word()?);
    if version != VERSION {
        return Err(Error::Version { found: version });
    }
    let whole = file.get(..length as usize).ok_or(truncated(length as usize))?;
    let body = whole.get(PREAMBLE_BYTES..).ok_or(Error::Field("length"))?;
    let computed = crc32(body.iter().copied());
    if computed == stored { Ok(body) } else { Err(Error::Checksum { stored, computed }) }
}

fn require(in_range: bool, field: &'static str) -> Result<(), Error> {
    if in_range { Ok(()) } else { Err(Error::Field(field)) }
}

/// The bytes not yet read.
struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    const BAD_LENGTH: Error = Error::Field("section length");

    fn array<const N: usize>(&mut self) -> Result<[u8; N], Error> {
        let (array, rest) = self.0.split_first_chunk().ok_or(Error::Field("length"))?;
        self.0 = rest;
        Ok(*array)
    }

    fn word(&mut self) -> Result<u32, Error> {
        self.array().map(u32::from_le_bytes)
    }

    /// A length, and then that many bytes.
    fn section(&mut self) -> Result<&'a [u8], Error> {
        let length = self.word()? as usize;
        self.0.split_off(..length).ok_or(Self::BAD_LENGTH)
    }
}
