//! Writes a profile. This is not part of A3.

use alloc::vec::Vec;

use crate::checksum::crc32;
use crate::format::{MAGIC, PREAMBLE_BYTES, Record};
use crate::step::tag;
use crate::{Board, Condition, Error, Patch, Profile, Section, Step, VERSION};

/// Everything that a profile holds.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Contents {
    /// See [`Profile::board`].
    pub board: Board,
    /// See [`Profile::scratch_bytes`].
    pub scratch_bytes: u32,
    /// See [`Profile::buffers`].
    pub buffers: [u32; 3],
    /// The steps of each of [`Section::STEPS`].
    pub steps: [Vec<Step>; 4],
    /// See [`Profile::mmio_list`].
    pub mmio_list: Vec<Patch>,
    /// See [`Profile::golden`].
    pub golden: Vec<u8>,
}

impl Contents {
    /// The file, unless [`Profile::parse`] would refuse it.
    pub fn to_bytes(&self) -> Result<Vec<u8>, Error> {
        let Board { chip_id, vbios_checksum, vram_bytes, gpcs, rops, tpcs } = self.board;
        let mut body = Vec::new();
        put_words(&mut body, [chip_id, vbios_checksum]);
        body.extend(vram_bytes.to_le_bytes());
        put_words(&mut body, [gpcs.into(), rops.into(), u32::from_le_bytes(tpcs)]);
        put_words(&mut body, [self.scratch_bytes]);
        put_words(&mut body, self.buffers);
        for (section, steps) in Section::STEPS.into_iter().zip(&self.steps) {
            put_records(&mut body, section, steps.iter().map(step_record))?;
        }
        put_records(&mut body, Section::List, self.mmio_list.iter().map(patch_record))?;
        put_section(&mut body, &self.golden)?;

        let length = length_word(body.len().saturating_add(PREAMBLE_BYTES))?;
        let mut file = MAGIC.to_vec();
        put_words(&mut file, [VERSION, length, crc32(body.iter().copied())]);
        file.extend(body);
        Profile::parse(&file)?;
        Ok(file)
    }
}

fn length_word(length: usize) -> Result<u32, Error> {
    length.try_into().map_err(|_| Error::Field("length"))
}

fn put_words<const N: usize>(out: &mut Vec<u8>, words: [u32; N]) {
    out.extend(words.into_iter().flat_map(u32::to_le_bytes));
}

fn put_section(out: &mut Vec<u8>, bytes: &[u8]) -> Result<(), Error> {
    put_words(out, [length_word(bytes.len())?]);
    out.extend(bytes);
    Ok(())
}

fn put_records(
    out: &mut Vec<u8>,
    section: Section,
    records: impl Iterator<Item = Record>,
) -> Result<(), Error> {
    let mut bytes = Vec::new();
    for (index, Record { tag, register, operands }) in records.enumerate() {
        let [low, middle, high, 0] = register.to_le_bytes() else {
            return Err(Error::Record { section, index });
        };
        bytes.extend([low, middle, high, tag]);
        put_words(&mut bytes, operands);
    }
    put_section(out, &bytes)
}

fn step_record(step: &Step) -> Record {
    let (tag, register, operands) = match *step {
        Step::Write { register, value } => (tag::WRITE, register, [value, 0]),
        Step::Modify { register, mask, value } => (tag::MODIFY, register, [value, mask]),
        Step::Read { register } => (tag::READ, register, [0, 0]),
        Step::WriteByte { register, value } => (tag::WRITE_BYTE, register, [value.into(), 0]),
        Step::ReadByte { register } => (tag::READ_BYTE, register, [0, 0]),
        Step::Poll { register, until } => match until {
            Condition::Equal { mask, value } => (tag::POLL_EQUAL, register, [value, mask]),
            Condition::AnySet { mask } => (tag::POLL_ANY_SET, register, [0, mask]),
        },
        Step::Settle { register, mask, value } => (tag::SETTLE, register, [value, mask]),
        Step::Delay { microseconds } => (tag::DELAY, 0, [microseconds, 0]),
        Step::WriteScratch { register, offset, unit } => {
            (tag::WRITE_SCRATCH, register, [offset, unit])
        }
        Step::WriteFlushPage { register } => (tag::WRITE_FLUSH_PAGE, register, [0, 0]),
    };
    Record { tag, register, operands }
}

fn patch_record(&Patch { register, value, address }: &Patch) -> Record {
    let (tag, shift) = address.map_or((0, 0), |(buffer, shift)| (buffer as u8, shift));
    Record { tag, register, operands: [value, shift.into()] }
}
