//! Bytes, read as a series of choices. Most choices take one byte, so that a fuzzer's small
//! mutation is a small change of plan.

/// The bytes not yet used. Zeros follow the last.
pub struct Choices<'a>(pub &'a [u8]);

impl<'a> Choices<'a> {
    pub fn any_left(&self) -> bool {
        !self.0.is_empty()
    }

    pub fn byte(&mut self) -> u8 {
        self.0.split_off_first().copied().unwrap_or(0)
    }

    /// Up to `count` bytes.
    pub fn bytes(&mut self, count: usize) -> &'a [u8] {
        self.0.split_off(..count.min(self.0.len())).unwrap_or_default()
    }

    pub fn word(&mut self) -> u32 {
        u32::from_le_bytes([(); 4].map(|()| self.byte()))
    }

    pub fn double(&mut self) -> u64 {
        u64::from(self.word()) | u64::from(self.word()) << 32
    }

    /// A number below `limit`, which is at most 256.
    pub fn below(&mut self, limit: usize) -> usize {
        usize::from(self.byte()) % limit
    }

    pub fn one_in(&mut self, times: usize) -> bool {
        self.below(times) == times - 1
    }

    pub fn pick<T: Copy>(&mut self, options: &[T]) -> T {
        options[self.below(options.len())]
    }

    /// Mostly one of the `likely` words; otherwise one near it, one at an edge, or any.
    pub fn word_like(&mut self, likely: &[u32]) -> u32 {
        match self.below(16) {
            0..12 => self.pick(likely),
            12 => self.pick(likely) ^ 1 << self.below(32),
            13 => u32::MAX >> self.below(32),
            14 => 1 << self.below(32),
            _ => self.word(),
        }
    }
}
