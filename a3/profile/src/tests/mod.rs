//! A made-up profile, and the made-up board that it belongs to.

mod format;
mod replay;

use alloc::collections::BTreeMap;
use alloc::vec;
use alloc::vec::Vec;

use gxen_gf100::{Clock, Mmio};

use crate::{Board, Buffer, Condition, Contents, Patch, Placement, Step};

const PLACEMENT: Placement = Placement { vram: 0x1_0000_0000, flush_page: 0x12_3456_7000 };
const READY: u32 = 0x5000;
const POSTED: u32 = 0x2_240c;

/// Has every kind of record. `format-1.profile` holds the same, so this must not change.
fn contents() -> Contents {
    let patch = |register, value, address| Patch { register, value, address };
    Contents {
        board: Board::probe(&mut Gpu::new()).unwrap(),
        scratch_bytes: 0x10_0000,
        buffers: [0x1000, 0x2000, 0x3000],
        steps: [
            vec![
                Step::WriteByte { register: 0x1001, value: 0x57 },
                Step::ReadByte { register: 0x1003 },
                Step::Delay { microseconds: 50_000 },
                Step::Write { register: POSTED, value: 2 },
            ],
            vec![
                Step::WriteFlushPage { register: 0x2000 },
                Step::WriteScratch { register: 0x2004, offset: 0x6000, unit: 0x3000 },
            ],
            vec![
                Step::Settle { register: READY, mask: 3, value: 1 },
                Step::Write { register: 0x3000, value: 7 },
            ],
            vec![
                Step::Modify { register: 0x200, mask: 0x1000, value: 0x1000 },
                Step::Read { register: 0x200 },
                Step::Poll { register: READY, until: Condition::AnySet { mask: 1 } },
                Step::Poll { register: READY, until: Condition::Equal { mask: 3, value: 1 } },
                Step::Write { register: 0x4000, value: 9 },
            ],
        ],
        mmio_list: vec![
            patch(0x10, 0, Some((Buffer::PagePool, 8))),
            patch(0x14, 0, Some((Buffer::Bundle, 8))),
            patch(0x18, 0x8000_0000, Some((Buffer::Attribute, 12))),
            patch(0x1c, 5, None),
        ],
        golden: (0..64).collect(),
    }
}

/// Registers that store what is written, and a clock that moves only while it is waited on.
struct Gpu {
    registers: BTreeMap<u32, u32>,
    writes: Vec<(u32, u32)>,
    now: u64,
    /// When `READY` turns to 1.
    ready_at: u64,
    /// When the board falls off the bus.
    gone_at: u64,
}

impl Gpu {
    fn new() -> Self {
        let registers = [
            (0x0, 0x0c0c_00a3),
            (0x200, 0x140),
            (POSTED, 2),
            (0x2_2438, 4),
            (0x2_2554, 0b0010),
            (0x8_8050, 1),
            (0x11_020c, 2048),
            (0x11_220c, 2048),
            (0x11_320c, 4096),
            (0x30_0000, 0x0002_aa55),
            (0x40_9604, 0x0003_0002),
            (0x50_2608, 3),
            (0x50_a608, 4),
        ];
        Self { registers: registers.into(), writes: vec![], now: 0, ready_at: 0, gone_at: u64::MAX }
    }

    fn with(mut self, register: u32, value: u32) -> Self {
        self.registers.insert(register, value);
        self
    }
}

impl Mmio for Gpu {
    fn read(&mut self, offset: u32) -> u32 {
        match offset {
            _ if self.now >= self.gone_at => !0,
            READY => (self.now >= self.ready_at).into(),
            0x30_0000..0x40_0000 if self.registers[&0x8_8050] & 1 != 0 => 0,
            0x40_0000..0x60_0000 if self.registers[&0x200] & 0x1000 == 0 => 0xbadf_1000,
            _ => self.registers.get(&offset).copied().unwrap_or(0),
        }
    }

    fn write(&mut self, offset: u32, value: u32) {
        self.registers.insert(offset, value);
        self.writes.push((offset, value));
    }

    fn read_byte(&mut self, offset: u32) -> u8 {
        self.read(offset) as u8
    }

    fn write_byte(&mut self, offset: u32, value: u8) {
        self.write(offset, value.into());
    }
}

impl Clock for Gpu {
    fn now(&self) -> u64 {
        self.now
    }

    fn relax(&mut self) {
        self.now += 1_000_000;
    }
}
