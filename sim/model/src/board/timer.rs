//! PTIMER: a nanosecond counter with one alarm.

use crate::words::{Store, join};

const STATUS: u32 = 0x9100;
const ENABLE: u32 = 0x9140;
const TIME_LOW: u32 = 0x9400;
const TIME_HIGH: u32 = 0x9410;
const ALARM: u32 = 0x9420;

#[derive(Debug, Default)]
pub(crate) struct Timer {
    /// The counter, less the bus's time.
    offset: u64,
    /// The bus's time at which the alarm goes off.
    deadline: Option<u64>,
    rang: bool,
    registers: Store,
}

impl Timer {
    /// What the counter adds to the bus's time.
    pub fn offset(&self) -> u64 {
        self.offset
    }

    pub fn deadline(&self) -> Option<u64> {
        self.deadline
    }

    pub fn advance(&mut self, now: u64) {
        self.rang |= self.deadline.take_if(|deadline| *deadline <= now).is_some();
    }

    pub fn interrupting(&self) -> bool {
        self.rang && self.registers.get(ENABLE) & 1 != 0
    }

    pub fn read(&mut self, register: u32, now: u64) -> u32 {
        self.advance(now);
        let time = now.wrapping_add(self.offset);
        match register {
            STATUS => self.rang.into(),
            TIME_LOW => time as u32,
            TIME_HIGH => (time >> 32) as u32,
            _ => self.registers.get(register),
        }
    }

    pub fn write(&mut self, register: u32, value: u32, now: u64) {
        let time = now.wrapping_add(self.offset);
        match register {
            STATUS => self.rang &= value & 1 == 0,
            TIME_LOW => self.offset = join((time >> 32) as u32, value).wrapping_sub(now),
            TIME_HIGH => self.offset = join(value, time as u32).wrapping_sub(now),
            _ => self.registers.set(register, value),
        }
        if register == ALARM {
            self.deadline = Some(now.saturating_add(value.wrapping_sub(time as u32).into()));
        }
    }
}
