//! The byte rings that Xen's console and xenstore use. The peer is a daemon in dom0.

use crate::atomic::{AtomicU32, Ordering};

/// One direction of a byte ring. Only its producer writes the data.
#[derive(Clone, Copy, Debug)]
pub struct Stream<'a> {
    data: &'a [AtomicU32],
    consumed: &'a AtomicU32,
    produced: &'a AtomicU32,
}

impl<'a> Stream<'a> {
    /// A ring over `data`, with these two indices.
    ///
    /// # Panics
    /// Unless the length of `data` is a power of two.
    pub fn new(data: &'a [AtomicU32], consumed: &'a AtomicU32, produced: &'a AtomicU32) -> Self {
        assert!(data.len().is_power_of_two());
        Self { data, consumed, produced }
    }

    /// How many bytes fit now.
    pub fn room(&self) -> usize {
        self.data.len() * 4 - self.unread()
    }

    /// How many bytes wait to be read.
    pub fn unread(&self) -> usize {
        let produced = self.produced.load(Ordering::Acquire);
        let count = produced.wrapping_sub(self.consumed.load(Ordering::Acquire));
        (count as usize).min(self.data.len() * 4)
    }

    /// Writes as much of `bytes` as fits, and returns how much that was.
    pub fn write(&self, bytes: &[u8]) -> usize {
        let count = bytes.len().min(self.room());
        let mut index = self.produced.load(Ordering::Relaxed);
        for &byte in &bytes[..count] {
            let (word, shift) = self.locate(index);
            let others = word.load(Ordering::Relaxed) & !(0xff << shift);
            word.store(others | u32::from(byte) << shift, Ordering::Relaxed);
            index = index.wrapping_add(1);
        }
        self.produced.store(index, Ordering::Release);
        count
    }

    /// Fills as much of `bytes` as has arrived, and returns how much that was.
    pub fn read(&self, bytes: &mut [u8]) -> usize {
        let count = bytes.len().min(self.unread());
        let mut index = self.consumed.load(Ordering::Relaxed);
        for byte in &mut bytes[..count] {
            let (word, shift) = self.locate(index);
            *byte = (word.load(Ordering::Relaxed) >> shift) as u8;
            index = index.wrapping_add(1);
        }
        self.consumed.store(index, Ordering::Release);
        count
    }

    fn locate(&self, index: u32) -> (&AtomicU32, u32) {
        (&self.data[(index as usize / 4) & (self.data.len() - 1)], index % 4 * 8)
    }
}

#[cfg(all(test, not(feature = "loom")))]
mod tests {
    use super::*;

    #[test]
    fn bytes_survive_a_full_ring_and_wrapping_indices() {
        let data: [AtomicU32; 2] = Default::default();
        let [consumed, produced] = [u32::MAX - 2; 2].map(AtomicU32::new);
        let stream = Stream::new(&data, &consumed, &produced);
        let mut bytes = [0; 11];
        assert_eq!(stream.write(b"hello world"), 8);
        assert_eq!(stream.read(&mut bytes[..5]), 5);
        assert_eq!(stream.write(b"rld"), 3);
        assert_eq!(stream.read(&mut bytes[5..]), 6);
        assert_eq!((&bytes, stream.unread()), (b"hello world", 0));
    }
}
