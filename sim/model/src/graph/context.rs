//! Everything that PGRAPH holds for a channel, and its image in memory.
//!
//! The image is FECS's 256-byte header, the state below, padding, and a seal. Only a save
//! makes a seal that matches, so every image that loads comes from a golden one.
//!
//! Invariant: the size of the state and the place of each part never change, since board
//! profiles and saved guests hold images. New state goes where those have zeros, and zero means
//! what the GPU did without it.

use gxen_shader::{CONSTANT_BANKS, ConstantBuffer};

use super::macros::Call;
use crate::memory::{Fault, Port};
use crate::words;

/// The size of a PGRAPH context.
pub const CONTEXT_BYTES: u64 = 100 << 10;
const HEADER_BYTES: u64 = 256;
const SEAL_AT: u64 = CONTEXT_BYTES - 8;
const SEAL_SEED: u64 = u64::from_le_bytes(*b"GF100ctx");

pub(super) const MACRO_CODE_WORDS: u32 = 0x800;
const MACROS: u32 = 0x100;

/// The registers that belong to a context: the page pool, bundle and attribute buffers.
const REGISTERS: [u32; 10] = [
    0x40_8004, 0x40_8008, 0x40_800c, 0x40_8010, 0x41_8808, 0x41_880c, 0x41_8810, 0x41_9004,
    0x41_9008, 0x41_9848,
];

/// Where each part of the state is.
const SUBCHANNELS_AT: usize = 0;
const REGISTERS_AT: usize = 0x20;
const INLINE_AT: usize = 0x60;
const CALL_AT: usize = 0x80;
const BANKS_AT: usize = 0x100;
const MACRO_STARTS_AT: usize = 0x200;
const MACRO_CODE_AT: usize = MACRO_STARTS_AT + MACROS as usize * 4;
const CLASSES_AT: usize = MACRO_CODE_AT + MACRO_CODE_WORDS as usize * 4;
const LARGE_CLASS: usize = 0x3800;
const SMALL_CLASS: usize = 0x1000;
const STATE_BYTES: usize = CLASSES_AT + 2 * LARGE_CLASS + 2 * SMALL_CLASS;
/// No class has a method below this, so its share of the state starts with spare room.
const FIRST_METHOD: usize = 0x100;
/// The banks that do not fit at `BANKS_AT` are in the compute class's spare room.
const LATE_BANKS_AT: usize = CLASSES_AT + LARGE_CLASS + 0x10;
const BANK_BYTES: usize = 16;
const EARLY_BANKS: usize = (MACRO_STARTS_AT - BANKS_AT) / BANK_BYTES;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Class {
    ThreeD,
    Compute,
    TwoD,
    M2mf,
}

impl Class {
    pub fn from_number(number: u32) -> Option<Self> {
        match number {
            0x9097 => Some(Self::ThreeD),
            0x90c0 => Some(Self::Compute),
            0x902d => Some(Self::TwoD),
            0x9039 => Some(Self::M2mf),
            _ => None,
        }
    }

    /// The start and size of its share of the state. The first word holds its latches.
    fn share(self) -> (usize, usize) {
        let (start, size) = match self {
            Self::ThreeD => (0, LARGE_CLASS),
            Self::Compute => (LARGE_CLASS, LARGE_CLASS),
            Self::TwoD => (2 * LARGE_CLASS, SMALL_CLASS),
            Self::M2mf => (2 * LARGE_CLASS + SMALL_CLASS, SMALL_CLASS),
        };
        (CLASSES_AT + start, size)
    }

    /// Where the value of this method is kept, if the class has such a method.
    fn place(self, method: u32) -> Option<usize> {
        let ((start, size), method) = (self.share(), method as usize & !3);
        (FIRST_METHOD..size).contains(&method).then_some(start + method)
    }
}

/// A bit of a class's state that is not the value of a method.
#[derive(Clone, Copy, Debug)]
pub(super) enum Latch {
    /// Its render condition was false.
    Disabled,
    /// A notifier is to be written after its next method.
    Notify,
}

fn bank_place(bank: usize) -> usize {
    match (bank % CONSTANT_BANKS).checked_sub(EARLY_BANKS) {
        None => BANKS_AT + bank % CONSTANT_BANKS * BANK_BYTES,
        Some(late) => LATE_BANKS_AT + late * BANK_BYTES,
    }
}

#[derive(Debug)]
pub(super) struct Context {
    state: Vec<u8>,
    /// The macro in progress. Between methods, it can only be waiting for a parameter.
    pub call: Call,
}

impl Context {
    pub fn new() -> Self {
        Self { state: vec![0; STATE_BYTES], call: Call::default() }
    }

    fn seal(&self) -> u64 {
        let mix =
            |seal: u64, word: &[u8; 8]| seal.rotate_left(7).wrapping_add(u64::from_le_bytes(*word));
        self.state.as_chunks().0.iter().fold(SEAL_SEED, mix)
    }

    /// Returns whether the image was sound. If not, the state is blank.
    pub fn load(&mut self, port: &mut Port<'_>, image: u64) -> Result<bool, Fault> {
        let mut seal = [0; 8];
        port.read(image + HEADER_BYTES, &mut self.state)?;
        port.read(image + SEAL_AT, &mut seal)?;
        let sound = u64::from_le_bytes(seal) == self.seal();
        if !sound {
            self.state.fill(0);
        }
        self.call = Call::load(&self.state[CALL_AT..BANKS_AT]);
        Ok(sound)
    }

    pub fn save(&mut self, port: &mut Port<'_>, image: u64) -> Result<(), Fault> {
        self.call.save(&mut self.state[CALL_AT..BANKS_AT]);
        port.write(image + HEADER_BYTES, &self.state)?;
        port.write(image + SEAL_AT, &self.seal().to_le_bytes())
    }

    /// The last value of a method, or 0 if the class has no such method.
    pub fn get(&self, class: Class, method: u32) -> u32 {
        class.place(method).map_or(0, |at| words::get(&self.state, at))
    }

    /// The address in a pair of methods.
    pub fn address(&self, class: Class, method: u32) -> u64 {
        words::address(self.get(class, method), self.get(class, method + 4))
    }

    /// Returns whether the class has such a method.
    pub fn set(&mut self, class: Class, method: u32, value: u32) -> bool {
        class.place(method).map(|at| words::set(&mut self.state, at, value)).is_some()
    }

    pub fn latch(&self, class: Class, latch: Latch) -> bool {
        words::bit(words::get(&self.state, class.share().0), latch as u32)
    }

    pub fn set_latch(&mut self, class: Class, latch: Latch, value: bool) {
        let (at, index) = (class.share().0, latch as u32);
        let others = words::get(&self.state, at) & !(1 << index);
        words::set(&mut self.state, at, others | u32::from(value) << index);
    }

    fn entry(&self, table: usize, index: u32) -> u32 {
        words::get(&self.state, table + index as usize * 4)
    }

    fn set_entry(&mut self, table: usize, index: u32, value: u32) {
        words::set(&mut self.state, table + index as usize * 4, value);
    }

    pub fn class_number(&self, subchannel: u32) -> u32 {
        self.entry(SUBCHANNELS_AT, subchannel % 8)
    }

    pub fn bind_class(&mut self, subchannel: u32, number: u32) {
        self.set_entry(SUBCHANNELS_AT, subchannel % 8, number);
    }

    pub fn register(&self, register: u32) -> Option<u32> {
        let index = REGISTERS.iter().position(|&known| known == register)?;
        Some(self.entry(REGISTERS_AT, index as u32))
    }

    /// Returns whether the register belongs to the context.
    pub fn set_register(&mut self, register: u32, value: u32) -> bool {
        let index = REGISTERS.iter().position(|&known| known == register);
        index.map(|index| self.set_entry(REGISTERS_AT, index as u32, value)).is_some()
    }

    /// How many bytes M2MF still expects from the pushbuffer.
    pub fn inline_bytes_left(&self) -> u64 {
        words::get64(&self.state, INLINE_AT)
    }

    pub fn set_inline_bytes_left(&mut self, bytes: u64) {
        words::set64(&mut self.state, INLINE_AT, bytes);
    }

    pub fn banks(&self) -> [Option<ConstantBuffer>; CONSTANT_BANKS] {
        std::array::from_fn(|bank| {
            let at = bank_place(bank);
            let (address, bytes) = (words::get64(&self.state, at), words::get(&self.state, at + 8));
            (words::get(&self.state, at + 12) != 0).then_some(ConstantBuffer { address, bytes })
        })
    }

    pub fn bind_bank(&mut self, bank: usize, buffer: Option<ConstantBuffer>) {
        let at = bank_place(bank);
        let ConstantBuffer { address, bytes } = buffer.unwrap_or_default();
        words::set64(&mut self.state, at, address);
        words::set(&mut self.state, at + 8, bytes);
        words::set(&mut self.state, at + 12, buffer.is_some().into());
    }

    pub fn macro_start(&self, index: u32) -> u32 {
        self.entry(MACRO_STARTS_AT, index % MACROS)
    }

    pub fn set_macro_start(&mut self, index: u32, start: u32) {
        self.set_entry(MACRO_STARTS_AT, index % MACROS, start);
    }

    pub fn macro_code(&self, position: u32) -> u32 {
        self.entry(MACRO_CODE_AT, position % MACRO_CODE_WORDS)
    }

    pub fn set_macro_code(&mut self, position: u32, word: u32) {
        self.set_entry(MACRO_CODE_AT, position % MACRO_CODE_WORDS, word);
    }
}
