//! What a shader sees of the GPU's memory.

use std::ops::Range;

use crate::Cause;
use crate::fault::Outcome;

/// No access crosses a multiple of this, so each needs one translation.
pub const PAGE_BYTES: u64 = 4096;

/// The GPU's virtual address space, as the running channel sees it.
///
/// The lanes of a warp that touch the same or consecutive addresses make one call, which
/// covers exactly the bytes that they touch. No call is empty or crosses a page. Code and
/// constants are read when first used and then cached until the launch ends. An atomic
/// operation is a read followed by a write.
pub trait Memory {
    /// Why an access was refused.
    type Fault;

    /// Fills `bytes` from the virtual address `address`.
    fn read(&mut self, address: u64, bytes: &mut [u8]) -> Result<(), Self::Fault>;

    /// Stores `bytes` at the virtual address `address`.
    fn write(&mut self, address: u64, bytes: &[u8]) -> Result<(), Self::Fault>;
}

/// Plain bytes mapped at address 0, for tests and benchmarks. Its fault is the bad address.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct FlatMemory(pub Vec<u8>);

impl FlatMemory {
    /// Copies `bytes` to `address`, growing the memory if need be.
    pub fn put(&mut self, address: u64, bytes: &[u8]) {
        let (start, end) = (address as usize, address as usize + bytes.len());
        self.0.resize(self.0.len().max(end), 0);
        self.0[start..end].copy_from_slice(bytes);
    }

    /// Copies `words` to `address`, growing the memory if need be.
    pub fn put_words(&mut self, address: u64, words: &[u32]) {
        self.put(address, &words.iter().flat_map(|word| word.to_le_bytes()).collect::<Vec<_>>());
    }

    /// The `count` words at `address`, or as many of them as the memory holds.
    pub fn words(&self, address: u64, count: usize) -> Vec<u32> {
        let (words, _) = self.0.get(address as usize..).unwrap_or_default().as_chunks();
        words.iter().take(count).map(|&word| u32::from_le_bytes(word)).collect()
    }

    fn span(&mut self, address: u64, len: usize) -> Result<&mut [u8], u64> {
        let start = usize::try_from(address).map_err(|_| address)?;
        self.0.get_mut(start..).and_then(|rest| rest.get_mut(..len)).ok_or(address)
    }
}

impl Memory for FlatMemory {
    type Fault = u64;

    fn read(&mut self, address: u64, bytes: &mut [u8]) -> Result<(), u64> {
        bytes.copy_from_slice(self.span(address, bytes.len())?);
        Ok(())
    }

    fn write(&mut self, address: u64, bytes: &[u8]) -> Result<(), u64> {
        self.span(address, bytes.len())?.copy_from_slice(bytes);
        Ok(())
    }
}

/// Hides the type of a memory and keeps its fault aside, so that the interpreter is compiled
/// once, in this crate and with this crate's optimisation.
pub(crate) struct Erased<'a, M: Memory> {
    pub memory: &'a mut M,
    pub fault: Option<M::Fault>,
}

impl<M: Memory> Memory for Erased<'_, M> {
    type Fault = ();

    fn read(&mut self, address: u64, bytes: &mut [u8]) -> Result<(), ()> {
        self.memory.read(address, bytes).map_err(|fault| self.fault = Some(fault))
    }

    fn write(&mut self, address: u64, bytes: &[u8]) -> Result<(), ()> {
        self.memory.write(address, bytes).map_err(|fault| self.fault = Some(fault))
    }
}

/// A memory as [`Erased`] presents it.
pub(crate) type AnyMemory<'a> = &'a mut dyn Memory<Fault = ()>;

pub(crate) fn read_across_pages(memory: AnyMemory, address: u64, bytes: &mut [u8]) -> Outcome {
    pages(address, bytes.len())
        .try_for_each(|(at, part)| memory.read(at, &mut bytes[part]).map_err(Cause::Memory))
}

pub(crate) fn write_across_pages(memory: AnyMemory, address: u64, bytes: &[u8]) -> Outcome {
    pages(address, bytes.len())
        .try_for_each(|(at, part)| memory.write(at, &bytes[part]).map_err(Cause::Memory))
}

/// Splits an access at page boundaries, into addresses and the bytes that go with them.
fn pages(address: u64, len: usize) -> impl Iterator<Item = (u64, Range<usize>)> {
    let mut start = 0;
    std::iter::from_fn(move || {
        let at = address.wrapping_add(start as u64);
        let part = start..len.min(start + (PAGE_BYTES - at % PAGE_BYTES) as usize);
        start = part.end;
        (!part.is_empty()).then_some((at, part))
    })
}
