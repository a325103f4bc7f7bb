//! The instruction cache and the constant cache. Both last for one launch.
//!
//! Invariant: neither grows past a fixed size, whatever the shader reads or jumps to.

use crate::decode::{decode, is_short};
use crate::isa::Instruction;
use crate::memory::read_across_pages;
use crate::{CONSTANT_BANKS, Cause, Config, Memory};

const CODE_SLOTS: usize = 8192;
const LINE_BYTES: usize = 256;

/// Decoded instructions, mapped directly by their offset from the entry point.
#[derive(Debug, Default)]
pub(crate) struct CodeCache(Vec<Option<(u32, Instruction)>>);

impl CodeCache {
    pub fn fetch<M: Memory>(
        &mut self,
        config: &Config,
        memory: &mut M,
        pc: u32,
    ) -> Result<Instruction, Cause<M::Fault>> {
        let slot = (pc.wrapping_sub(config.entry) / 4) as usize % CODE_SLOTS;
        match self.0.get(slot) {
            Some(&Some((cached, instruction))) if cached == pc => return Ok(instruction),
            Some(_) => {}
            None => self.0.resize(slot + 1, None),
        }
        let instruction = read_instruction(config, memory, pc)?;
        self.0[slot] = Some((pc, instruction));
        Ok(instruction)
    }
}

#[cold]
fn read_instruction<M: Memory>(
    config: &Config,
    memory: &mut M,
    pc: u32,
) -> Result<Instruction, Cause<M::Fault>> {
    let mut bytes = [0; 8];
    let address = config.code_base.wrapping_add((pc & !7).into());
    read_across_pages(memory, address, &mut bytes).map_err(Cause::Memory)?;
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
    pub fn read<M: Memory>(
        &mut self,
        config: &Config,
        memory: &mut M,
        (bank, offset): (u8, u16),
        len: usize,
    ) -> Result<&[u8], Cause<M::Fault>> {
        let Some(&Some(buffer)) = config.constants.get(usize::from(bank)) else {
            return Err(Cause::UnboundConstantBank(bank));
        };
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
                read_across_pages(memory, address, &mut line[..bound]).map_err(Cause::Memory)?;
                empty.insert(line)
            }
        };
        Ok(&line[offset % LINE_BYTES..][..len])
    }
}
