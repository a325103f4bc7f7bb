//! A share of VRAM: a guest's own, or its arena. Everything in either is paged by A3, so a share
//! need not be contiguous, and all the VRAM that is free can always be given out.

use std::ops::Range;
use std::vec::Vec;

use crate::Platform;
use crate::gpu::layout::{MIB, VramAddr};
use crate::gpu::{Device, INBOX_BYTES};

const BLOCK: u64 = MIB;

/// An offset in a [`Slice`], such as an address in a guest's VRAM as that guest gave it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct GuestVram(pub u64);

/// The blocks that no guest has.
pub struct FreeVram(Vec<u16>);

impl FreeVram {
    pub fn new(start: VramAddr, end: VramAddr) -> Self {
        Self((start.0.div_ceil(BLOCK)..end.0 / BLOCK).rev().map(|block| block as u16).collect())
    }

    pub fn bytes(&self) -> u64 {
        self.0.len() as u64 * BLOCK
    }

    pub fn take(&mut self, bytes: u64) -> Option<Slice> {
        let left = self.0.len().checked_sub(usize::try_from(bytes / BLOCK).ok()?)?;
        Some(Slice(self.0.drain(left..).rev().collect()))
    }

    pub fn give(&mut self, slice: Slice) {
        self.0.extend(slice.0.into_iter().rev());
    }
}

/// The blocks of one share, in the order of its offsets.
pub struct Slice(Vec<u16>);

impl Slice {
    pub fn bytes(&self) -> u64 {
        self.0.len() as u64 * BLOCK
    }

    /// The real address. What follows it is contiguous up to the next MiB.
    pub fn to_host(&self, address: GuestVram) -> Option<VramAddr> {
        let block = self.0.get(usize::try_from(address.0 / BLOCK).ok()?)?;
        Some(VramAddr(u64::from(*block) * BLOCK + address.0 % BLOCK))
    }

    /// The real address of each contiguous part of some bytes, and which of them it holds.
    pub fn runs(
        &self,
        start: GuestVram,
        bytes: usize,
    ) -> impl Iterator<Item = (VramAddr, Range<usize>)> {
        let mut done = 0;
        std::iter::from_fn(move || {
            let at = start.0 + done as u64;
            let run = done..bytes.min(done + (BLOCK - at % BLOCK) as usize);
            done = run.end;
            Some((self.to_host(GuestVram(at)).filter(|_| !run.is_empty())?, run))
        })
    }

    pub fn clear(&self, dev: &mut Device<'_, impl Platform>) {
        for run in self.0.chunk_by(|a, b| a.checked_add(1) == Some(*b)) {
            if let Some(first) = run.first() {
                dev.clear(VramAddr(u64::from(*first) * BLOCK), run.len() as u64 * BLOCK);
            }
        }
        dev.finish();
    }

    /// Queues a copy of the guest's bytes to this offset of the inbox, if they are all its own.
    pub fn fetch(
        &self,
        dev: &mut Device<'_, impl Platform>,
        start: GuestVram,
        bytes: usize,
        offset: usize,
    ) -> Option<()> {
        if start.0.checked_add(bytes as u64)? > self.bytes() || offset + bytes > INBOX_BYTES {
            return None;
        }
        for (from, run) in self.runs(start, bytes) {
            dev.fetch(from, offset + run.start..offset + run.end);
        }
        Some(())
    }

    /// A copy of the guest's bytes, which it can no longer change.
    pub fn read<'a>(
        &self,
        dev: &'a mut Device<'_, impl Platform>,
        start: GuestVram,
        bytes: usize,
    ) -> Option<&'a [u8]> {
        self.fetch(dev, start, bytes, 0)?;
        dev.finish();
        dev.inbox().get(..bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn scattered_free_blocks_make_one_slice() {
        let mut free = FreeVram::new(VramAddr(10 * MIB), VramAddr(16 * MIB));
        let [first, _kept, last] = [(); 3].map(|()| free.take(2 * MIB).unwrap());
        assert!(free.take(MIB).is_none());
        free.give(last);
        free.give(first);
        let slice = free.take(4 * MIB).unwrap();
        assert_eq!(slice.to_host(GuestVram(MIB + 5)), Some(VramAddr(11 * MIB + 5)));
        assert_eq!(slice.to_host(GuestVram(2 * MIB)), Some(VramAddr(14 * MIB)));
        assert_eq!(slice.to_host(GuestVram(4 * MIB)), None);
        assert_eq!(slice.to_host(GuestVram(u64::MAX)), None);
        let runs = [(VramAddr(12 * MIB - 8), 0..8), (VramAddr(14 * MIB), 8..20)];
        assert!(slice.runs(GuestVram(2 * MIB - 8), 20).eq(runs));
    }
}
