//! The instruction cache and the constant cache. Both last for one launch.
//!
//! Invariant: neither grows past a fixed size, whatever the shader reads or jumps to.

use crate::decode::{decode, is_short};
use crate::fault::Outcome;
use crate::isa::Instruction;
use crate::memory::{AnyMemory, read_across_pages};
use crate::{CONSTANT_BANKS, Cause, Config};

const CODE_SLOTS: usize = 8192;
const LINE_BYTES: usize = 256;

/// Decoded instructions, mapped directly by their offset from the entry point.
#[derive(Debug, Default)]
pub(crate) struct CodeCache(Vec<Option<(u32, Instruction)>>);

impl CodeCache {
    pub fn fetch(&mut self, config: &Config, memory: AnyMemory, pc: u32) -> Outcome<&Instruction> {
        let slot = (pc.wrapping_sub(config.entry) / 4) as usize % CODE_SLOTS;
        if self.0.len() <= slot {
            self.0.resize(slot + 1, None);
        }
        let entry = &mut self.0[slot];
        entry.take_if(|(cached, _)| *cached != pc);
        match entry {
            Some((_, instruction)) => Ok(instruction),
            None => Ok(&entry.insert((pc, read_instruction(config, memory, pc)?)).1),
        }
    }
}

#[cold]
fn read_instruction(config: &Config, memory: AnyMemory, pc: u32) -> Outcome<Instruction> {
    let mut bytes = [0; 8];
    let address = config.code_base.wrapping_add((pc & !7).into());
    read_across_pages(memory, address, &mut bytes)?;
    let word = u64::from_le_bytes(bytes) >> (8 * (pc & 4));
    let (word, size) = if is_short(word as u32) { (word & 0xffff_ffff, 4) } else { (word, 8) };
    if !pc.is_multiple_of(size) {
        return Err(Cause::Misaligned(config.code_base.wrapping_add(pc.into())));
    }
    decode(word, pc).ok_or(Cause::UnknownOpcode(word))
}

/// The lines of each constant buffer that have been read.
#[derive(Debug, Default)]
pub(crate) struct ConstantCache([Vec<Option<Box<[u8; LINE_BYTES]>>>; CONSTANT_BANKS]);

impl ConstantCache {
    /// The `len` bytes at `offset` of a bank. `len` is a power of two, up to 16.
    pub fn read(
        &mut self,
        config: &Config,
        memory: AnyMemory,
        (bank, offset): (u8, u16),
        len: usize,
    ) -> Outcome<&[u8]> {
        let buffer = config.constants.get(usize::from(bank));
        let buffer = buffer.ok_or(Cause::UnboundConstantBank(bank))?.unwrap_or_default();
        let offset = usize::from(offset);
        if offset & (len - 1) != 0 {
            return Err(Cause::Misaligned(offset as u64));
        }
        let (lines, index) = (&mut self.0[usize::from(bank)], offset / LINE_BYTES);
        if lines.len() <= index {
            lines.resize(index + 1, None);
        }
        let line = match &mut lines[index] {
            Some(line) => line,
            empty => {
                let start = index * LINE_BYTES;
                let mut line = Box::new([0; LINE_BYTES]);
                let bound = (buffer.bytes as usize).saturating_sub(start).min(LINE_BYTES);
                let address = buffer.address.wrapping_add(start as u64);
                read_across_pages(memory, address, &mut line[..bound])?;
                empty.insert(line)
            }
        };
        Ok(&line[offset % LINE_BYTES..][..len])
    }
}
