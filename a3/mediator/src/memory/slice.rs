//! A guest's share of VRAM. Everything that it can reach is paged by A3, so the share need not
//! be contiguous, and all the VRAM that is free can always be given out.

use alloc::vec::Vec;

use crate::Platform;
use crate::gpu::layout::{MIB, VramAddr};
use crate::gpu::{Device, INBOX_BYTES};

const BLOCK: u64 = MIB;

/// An address in a guest's VRAM, as that guest gave it.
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

/// One guest's blocks, in the order in which it sees them.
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
        let mut done = 0;
        while done < bytes {
            let at = start.0 + done as u64;
            let piece = (bytes - done).min((BLOCK - at % BLOCK) as usize);
            dev.fetch(self.to_host(GuestVram(at))?, offset + done..offset + done + piece);
            done += piece;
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
    }
}
