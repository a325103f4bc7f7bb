//! A warp's registers, predicates and flags.

use crate::flags::Flags;
use crate::isa::{Predicate, Register};
use crate::lanes::{LANES, Lanes, Mask, contains, mask_where, merge, per_lane};

const REGISTERS: usize = 64;
const PREDICATES: usize = 8;
/// Where the flags are in a word that starts with the predicates.
const FLAGS_AT: u32 = 12;

#[derive(Clone, Debug)]
pub(crate) struct Registers {
    general: [Lanes; REGISTERS],
    predicates: [Mask; PREDICATES],
    flags: Flags,
}

impl Registers {
    pub fn new() -> Self {
        let mut predicates = [0; PREDICATES];
        predicates[usize::from(Predicate::TRUE.index)] = Mask::MAX;
        Self { general: [[0; LANES]; REGISTERS], predicates, flags: Flags::default() }
    }

    pub fn get(&self, register: Register) -> &Lanes {
        &self.general[usize::from(register.0) % REGISTERS]
    }

    pub fn set(&mut self, register: Register, mask: Mask, values: &Lanes) {
        if register == Register::ZERO {
            return;
        }
        let old = &mut self.general[usize::from(register.0) % REGISTERS];
        *old = match mask {
            Mask::MAX => *values,
            _ => per_lane(|lane| if contains(mask, lane) { values[lane] } else { old[lane] }),
        };
    }

    pub fn pair(&self, register: Register) -> Lanes<u64> {
        let (low, high) = (self.get(register), self.get(register.word(1)));
        per_lane(|lane| u64::from(high[lane]) << 32 | u64::from(low[lane]))
    }

    pub fn set_pair(&mut self, register: Register, mask: Mask, values: &Lanes<u64>) {
        self.set(register, mask, &per_lane(|lane| values[lane] as u32));
        self.set(register.word(1), mask, &per_lane(|lane| (values[lane] >> 32) as u32));
    }

    pub fn predicate(&self, predicate: Predicate) -> Mask {
        let value = self.predicates[usize::from(predicate.index) % PREDICATES];
        if predicate.negated { !value } else { value }
    }

    pub fn set_predicate(&mut self, predicate: Predicate, mask: Mask, value: Mask) {
        if predicate.index != Predicate::TRUE.index {
            let old = &mut self.predicates[usize::from(predicate.index) % PREDICATES];
            *old = merge(*old, value, mask);
        }
    }

    pub fn flags(&self) -> Flags {
        self.flags
    }

    pub fn set_flags(&mut self, mask: Mask, flags: Flags) {
        self.flags.update(mask, flags);
    }

    /// The writable predicates and the flags, each with its bit of a word.
    fn saved_bits(&mut self) -> impl Iterator<Item = (u32, &mut Mask)> {
        (0..).zip(&mut self.predicates[..PREDICATES - 1]).chain((FLAGS_AT..).zip(self.flags.each()))
    }

    /// Each lane's predicates and flags, as a word.
    pub fn save_flags(&mut self) -> Lanes {
        self.saved_bits().fold([0; LANES], |words, (bit, value)| {
            per_lane(|lane| words[lane] | u32::from(contains(*value, lane)) << bit)
        })
    }

    /// Sets the predicates and flags whose bits are in `chosen` from those of `words`.
    pub fn restore_flags(&mut self, mask: Mask, words: &Lanes, chosen: &Lanes) {
        for (bit, value) in self.saved_bits() {
            let set_in = |words: &Lanes| mask_where(|lane| words[lane] >> bit & 1 != 0);
            *value = merge(*value, set_in(words), mask & set_in(chosen));
        }
    }
}
