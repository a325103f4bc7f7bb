//! A computer with the GPU to itself: no Xen, and no A3.

use gxen_distil::Access;
use gxen_protocol::Width;

use crate::driver::{Bar, Bus};
use crate::world::{board::Board, watcher::Actor};
use crate::{Costs, Counters, DomainId};

/// A [`Bus`] straight onto a cold model: the baseline for guests, and where profiles are recorded.
pub struct Bare {
    board: Board,
    memory: DomainId,
    /// Every register access, while there is a list to keep them in.
    pub(crate) recording: Option<Vec<Access>>,
}

impl Bare {
    /// Switches a computer on, with at most 2 GiB of RAM.
    pub fn new(costs: Costs, ram_bytes: u64) -> Self {
        let mut board = Board::new(costs, false);
        let memory = board.assign_to_host(ram_bytes);
        Self { board, memory, recording: None }
    }

    /// What it has counted.
    pub fn counters(&self) -> Counters {
        self.board.counters
    }

    fn record(&mut self, bar: Bar, access: Access) {
        if let Some(recording) = self.recording.as_mut().filter(|_| bar == Bar::Registers) {
            recording.push(access);
        }
    }
}

impl Bus for Bare {
    fn read(&mut self, bar: Bar, offset: u32) -> u32 {
        let value = self.board.read(Actor::A3, bar, offset.into(), Width::Word) as u32;
        self.record(bar, Access::read(offset, value));
        value
    }

    fn write(&mut self, bar: Bar, offset: u32, value: u32) {
        self.board.write(Actor::A3, bar, offset.into(), Width::Word, value.into());
        self.record(bar, Access::write(offset, value));
    }

    fn ram_bytes(&self) -> u64 {
        self.board.xen.ram_bytes(self.memory)
    }

    fn read_ram(&mut self, address: u64, into: &mut [u32]) {
        self.board.xen.read_words(self.memory, address, into);
    }

    fn write_ram(&mut self, address: u64, words: &[u32]) {
        self.board.xen.write_words(self.memory, address, words);
    }

    fn take_interrupt(&mut self) -> bool {
        self.board.take_msi()
    }

    fn now(&self) -> u64 {
        self.board.now
    }

    fn sleep(&mut self, deadline: u64) {
        self.board.idle_until(deadline);
    }
}
