//! Entries of a version 1 grant table, which Xen reads and marks while the owner edits them.
//!
//! Invariant: an entry's flags are written last, and it is rewritten only when no peer uses it.

use crate::atomic::{AtomicU32, Ordering};

/// Entries in one frame of a table.
pub const ENTRIES_PER_FRAME: u32 = 512;
/// Entries at the start of every table that belong to the toolstack.
pub const RESERVED_ENTRIES: u32 = 8;

const PERMIT_ACCESS: u32 = 1 << 0;
const READ_ONLY: u32 = 1 << 2;
/// Xen sets these two bits while the peer reads or writes the frame.
const IN_USE: u32 = 0b11 << 3;

/// What a grant lets the peer do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// Read the frame.
    ReadOnly,
    /// Read and write it.
    ReadWrite,
}

/// Why an entry was left as it was.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Error {
    /// This reference is outside the mapped part of the table.
    OutOfRange(u32),
    /// The peer still has this reference mapped.
    InUse(u32),
    /// The table's other writer has used this reference.
    Taken(u32),
}

impl core::fmt::Display for Error {
    fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
        match self {
            Self::OutOfRange(reference) => write!(f, "grant {reference} is outside the table"),
            Self::InUse(reference) => write!(f, "grant {reference} is still mapped"),
            Self::Taken(reference) => write!(f, "grant {reference} is taken by the guest's kernel"),
        }
    }
}

impl core::error::Error for Error {}

/// Consecutive entries of a grant table.
#[derive(Clone, Copy, Debug)]
pub struct Table<'a> {
    entries: &'a [[AtomicU32; 2]],
    first: u32,
}

impl<'a> Table<'a> {
    /// The entries in `memory`, of which the first has the reference `first`.
    pub fn new(memory: &'a [AtomicU32], first: u32) -> Self {
        Self { entries: memory.as_chunks().0, first }
    }

    /// Those of the entries that are among the `count` from `first` on.
    pub fn part(self, first: u32, count: u32) -> Self {
        let skipped = first.checked_sub(self.first);
        let rest = skipped.and_then(|skipped| self.entries.get(skipped as usize..));
        let rest = rest.unwrap_or_default();
        Self { entries: rest.get(..count as usize).unwrap_or(rest), first }
    }

    /// Lets `peer` reach `frame`, in place of whatever the entry granted before.
    pub fn grant(
        &self,
        reference: u32,
        peer: u16,
        frame: u32,
        access: Access,
    ) -> Result<(), Error> {
        self.revoke(reference)?;
        let [header, target] = self.entry(reference)?;
        let flags = match access {
            Access::ReadOnly => PERMIT_ACCESS | READ_ONLY,
            Access::ReadWrite => PERMIT_ACCESS,
        };
        target.store(frame, Ordering::Relaxed);
        header.store(u32::from(peer) << 16 | flags, Ordering::Release);
        Ok(())
    }

    /// Ends a grant, unless the peer has it mapped.
    pub fn revoke(&self, reference: u32) -> Result<(), Error> {
        let [header, _] = self.entry(reference)?;
        let seen = header.load(Ordering::Acquire);
        let ended = seen == 0 || seen & IN_USE == 0 && swap(header, seen, 0);
        if ended { Ok(()) } else { Err(Error::InUse(reference)) }
    }

    /// Ends every grant that it can, and returns how many the peer still has mapped.
    pub fn revoke_all(&self) -> usize {
        (self.first..).take(self.entries.len()).filter(|&r| self.revoke(r).is_err()).count()
    }

    /// Like [`Self::grant`], in a table that its domain's kernel writes too. The entry must be
    /// `peer`'s already, or all zeros, as none is that the kernel has ever used.
    pub fn claim(&self, reference: u32, peer: u16, frame: u32) -> Result<(), Error> {
        self.vacate(reference, peer)?;
        let [header, target] = self.entry(reference)?;
        let claimed =
            swap(target, 0, frame) && swap(header, 0, u32::from(peer) << 16 | PERMIT_ACCESS);
        if claimed { Ok(()) } else { Err(Error::Taken(reference)) }
    }

    /// Undoes [`Self::claim`], unless `peer` has the grant mapped or the entry is not `peer`'s.
    pub fn vacate(&self, reference: u32, peer: u16) -> Result<(), Error> {
        let [header, target] = self.entry(reference)?;
        let (frame, seen) = (target.load(Ordering::Acquire), header.load(Ordering::Acquire));
        if seen & !IN_USE != u32::from(peer) << 16 | PERMIT_ACCESS {
            return if seen | frame == 0 { Ok(()) } else { Err(Error::Taken(reference)) };
        } else if seen & IN_USE != 0 || !swap(header, seen, 0) {
            return Err(Error::InUse(reference));
        }
        swap(target, frame, 0);
        Ok(())
    }

    /// Vacates every entry that it can, and returns how many `peer` still has mapped.
    pub fn vacate_all(&self, peer: u16) -> usize {
        let mapped =
            |&reference: &u32| matches!(self.vacate(reference, peer), Err(Error::InUse(_)));
        (self.first..).take(self.entries.len()).filter(mapped).count()
    }

    fn entry(&self, reference: u32) -> Result<&'a [AtomicU32; 2], Error> {
        let index = reference.checked_sub(self.first);
        index.and_then(|i| self.entries.get(i as usize)).ok_or(Error::OutOfRange(reference))
    }
}

fn swap(word: &AtomicU32, from: u32, to: u32) -> bool {
    word.compare_exchange(from, to, Ordering::AcqRel, Ordering::Acquire).is_ok()
}

#[cfg(all(test, not(feature = "loom")))]
mod tests {
    use super::*;

    fn words(memory: &[AtomicU32; 4]) -> [u32; 4] {
        memory.each_ref().map(|word| word.load(Ordering::Relaxed))
    }

    #[test]
    fn entries_have_xens_layout() {
        let memory = Default::default();
        assert_eq!(words(&memory), [0; 4]);
        let table = Table::new(&memory, 512);
        table.grant(512, 7, 0x1234, Access::ReadWrite).unwrap();
        table.grant(513, 9, 0x5678, Access::ReadOnly).unwrap();
        assert_eq!(words(&memory), [0x7_0001, 0x1234, 0x9_0005, 0x5678]);
        assert_eq!(table.revoke(511), Err(Error::OutOfRange(511)));
        assert_eq!(table.revoke(514), Err(Error::OutOfRange(514)));
        assert_eq!(table.part(512, 1).revoke(513), Err(Error::OutOfRange(513)));
        assert_eq!(table.part(513, 9).revoke(512), Err(Error::OutOfRange(512)));
    }

    #[test]
    fn an_entry_that_the_kernel_has_used_is_left_as_it_is() {
        // In force for dom0, ended, half written, and for another domain.
        for entry in [[1, 0x1234], [0, 0x1234], [0x9_0000, 0], [0x9_0001, 0x1234]] {
            let memory = [entry[0], entry[1], 0, 0].map(AtomicU32::new);
            let table = Table::new(&memory, 0);
            assert_eq!(table.claim(0, 7, 0x99), Err(Error::Taken(0)));
            assert_eq!(table.vacate(0, 7), Err(Error::Taken(0)));
            assert_eq!(table.claim(1, 7, 0x98).and(table.claim(1, 7, 0x99)), Ok(()));
            assert_eq!(words(&memory), [entry[0], entry[1], 0x7_0001, 0x99]);
            memory[2].fetch_or(IN_USE, Ordering::Relaxed);
            assert_eq!((table.claim(1, 7, 1), table.vacate_all(7)), (Err(Error::InUse(1)), 1));
            memory[2].fetch_and(!IN_USE, Ordering::Relaxed);
            assert_eq!(table.vacate_all(7), 0);
            assert_eq!(words(&memory), [entry[0], entry[1], 0, 0]);
        }
    }

    #[test]
    fn a_mapped_entry_is_neither_ended_nor_reused() {
        let memory = [0x7_0009, 0x1234, 0x7_0001, 0x5678].map(AtomicU32::new);
        let table = Table::new(&memory, 0);
        assert_eq!(table.grant(0, 8, 1, Access::ReadWrite), Err(Error::InUse(0)));
        assert_eq!(table.revoke_all(), 1);
        assert_eq!(words(&memory), [0x7_0009, 0x1234, 0, 0x5678]);
    }
}
