//! Little-endian words in byte buffers, and registers that only store what is written.

use rustc_hash::FxHashMap;

/// The word at `offset`, which the caller knows to be in range.
pub(crate) fn get(bytes: &[u8], offset: usize) -> u32 {
    let mut word = [0; 4];
    word.copy_from_slice(&bytes[offset..offset + 4]);
    u32::from_le_bytes(word)
}

/// The two words at `offset`, low one first.
pub(crate) fn get64(bytes: &[u8], offset: usize) -> u64 {
    join(get(bytes, offset + 4), get(bytes, offset))
}

pub(crate) fn set(bytes: &mut [u8], offset: usize, value: u32) {
    bytes[offset..offset + 4].copy_from_slice(&value.to_le_bytes());
}

pub(crate) fn set64(bytes: &mut [u8], offset: usize, value: u64) {
    bytes[offset..offset + 8].copy_from_slice(&value.to_le_bytes());
}

pub(crate) fn join(high: u32, low: u32) -> u64 {
    u64::from(high) << 32 | u64::from(low)
}

/// The 40-bit address in a pair of methods.
pub(crate) fn address(high: u32, low: u32) -> u64 {
    join(high & 0xff, low)
}

/// Bits `high` down to `low` of `value`.
pub(crate) fn bits(value: u32, high: u32, low: u32) -> u32 {
    (value >> low) & (u32::MAX >> (31 - (high - low)))
}

pub(crate) fn bit(value: u32, index: u32) -> bool {
    value >> index & 1 != 0
}

/// Registers that start at 0 and keep what is written.
#[derive(Debug, Default)]
pub(crate) struct Store(FxHashMap<u32, u32>);

impl Store {
    pub fn get(&self, register: u32) -> u32 {
        self.0.get(&register).copied().unwrap_or(0)
    }

    pub fn set(&mut self, register: u32, value: u32) {
        self.0.insert(register, value);
    }

    pub fn set_bits(&mut self, register: u32, mask: u32) {
        self.set(register, self.get(register) | mask);
    }

    pub fn clear_bits(&mut self, register: u32, mask: u32) {
        self.set(register, self.get(register) & !mask);
    }
}
