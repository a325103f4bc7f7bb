//! A first-fit allocator of address ranges.

use std::{collections::BTreeMap, ops::Range};

#[derive(Clone, Debug)]
pub(super) struct Ranges {
    /// The end of each free range, by its start.
    free: BTreeMap<u64, u64>,
}

impl Ranges {
    pub fn new(range: Range<u64>) -> Self {
        Self { free: BTreeMap::from([(range.start, range.end)]) }
    }

    pub fn take(&mut self, bytes: u64, align: u64) -> Option<u64> {
        let fits = |(start, end): &(&u64, &u64)| start.next_multiple_of(align) + bytes <= **end;
        let (&start, &end) = self.free.iter().find(fits)?;
        let address = start.next_multiple_of(align);
        self.free.remove(&start);
        let rest = [(start, address), (address + bytes, end)];
        self.free.extend(rest.into_iter().filter(|(start, end)| start < end));
        Some(address)
    }

    pub fn give(&mut self, address: u64, bytes: u64) {
        let end = self.free.remove(&(address + bytes)).unwrap_or(address + bytes);
        let before = self.free.range(..address).next_back().filter(|(_, end)| **end == address);
        self.free.insert(before.map_or(address, |(start, _)| *start), end);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranges_are_aligned_and_merge_when_given_back() {
        let mut ranges = Ranges::new(1..16);
        assert_eq!(ranges.take(4, 4), Some(4));
        assert_eq!(ranges.take(2, 1), Some(1));
        assert_eq!(ranges.take(9, 1), None);
        ranges.give(1, 2);
        ranges.give(4, 4);
        assert_eq!(ranges.take(15, 1), Some(1));
    }
}
