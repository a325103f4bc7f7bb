//! A falcon microcontroller, as seen from outside. It holds its firmware and never runs it:
//! the unit that owns it imitates what nouveau's firmware does.

use crate::words::{Store, bit};

const CONTROL: u32 = 0x100;
const CONTROL_START: u32 = 1 << 1;
const CONTROL_HALTED: u32 = 1 << 4;
const CONTROL_SLEEPING: u32 = 1 << 5;
const SIZES: u32 = 0x108;
const VERSION: u32 = 0x12c;
const CODE_INDEX: u32 = 0x180;
const CODE_PORT: u32 = 0x184;
const DATA_INDEX: u32 = 0x1c0;
const DATA_PORT: u32 = 0x1c4;
const INDEX_ADDRESS: u32 = 0xfffc;
const STEP_ON_WRITE: u32 = 24;
const STEP_ON_READ: u32 = 25;

/// Code or data memory, with the index register of its port.
#[derive(Debug)]
struct Segment {
    words: Vec<u32>,
    index: u32,
}

impl Segment {
    fn new(bytes: usize) -> Self {
        Self { words: vec![0; bytes / 4], index: 0 }
    }

    fn next(&mut self, step_bit: u32) -> Option<&mut u32> {
        let address = self.index & INDEX_ADDRESS;
        if bit(self.index, step_bit) {
            self.index = self.index & !INDEX_ADDRESS | (address + 4) & INDEX_ADDRESS;
        }
        self.words.get_mut(address as usize / 4)
    }

    fn read(&mut self) -> u32 {
        self.next(STEP_ON_READ).map_or(0, |word| *word)
    }

    fn write(&mut self, value: u32) {
        if let Some(word) = self.next(STEP_ON_WRITE) {
            *word = value;
        }
    }

    fn blocks(&self) -> u32 {
        self.words.len() as u32 / 64
    }
}

#[derive(Debug)]
pub(crate) struct Falcon {
    code: Segment,
    data: Segment,
    running: bool,
    /// The rest of its 4 KiB of registers, by offset.
    pub registers: Store,
}

impl Falcon {
    pub fn new(code_bytes: usize, data_bytes: usize) -> Self {
        let (code, data) = (Segment::new(code_bytes), Segment::new(data_bytes));
        Self { code, data, running: false, registers: Store::default() }
    }

    pub fn has_code(&self) -> bool {
        self.code.words.iter().any(|&word| word != 0)
    }

    /// Whether it was started with code in it.
    pub fn running(&self) -> bool {
        self.running
    }

    pub fn read(&mut self, offset: u32) -> u32 {
        match offset {
            CONTROL if self.running => CONTROL_SLEEPING,
            CONTROL => CONTROL_HALTED,
            SIZES => self.data.blocks() << 9 | self.code.blocks(),
            VERSION => 3,
            CODE_INDEX => self.code.index,
            CODE_PORT => self.code.read(),
            DATA_INDEX => self.data.index,
            DATA_PORT => self.data.read(),
            _ => self.registers.get(offset),
        }
    }

    /// Returns whether this write started the firmware.
    pub fn write(&mut self, offset: u32, value: u32) -> bool {
        match offset {
            CONTROL if value & CONTROL_START != 0 => {
                self.running = self.has_code();
                return self.running;
            }
            CODE_INDEX => self.code.index = value,
            CODE_PORT => self.code.write(value),
            DATA_INDEX => self.data.index = value,
            DATA_PORT => self.data.write(value),
            _ => self.registers.set(offset, value),
        }
        false
    }
}
