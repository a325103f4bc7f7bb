//! A quick way to write a guest's page tables.

use gxen_machine::driver::Driver;
use gxen_machine::{Guest, MIB};

/// A guest's VRAM, reached behind A3's back.
pub struct Vram {
    pub guest: Guest,
    /// The real address of each MiB.
    pub blocks: Vec<u64>,
}

impl Vram {
    /// Has the guest number its blocks, and finds those numbers in the model.
    pub fn find(driver: &mut Driver) -> Self {
        let guest = driver.bus.clone();
        let (mut blocks, last) = (guest.real_vram(), MIB - 4);
        (0..blocks.len() as u64).for_each(|index| driver.poke(index * MIB + last, index as u32));
        driver.peek(last);
        blocks.sort_by_cached_key(|block| {
            let mut number = [0; 4];
            guest.machine().with_gpu(|gpu| {
                gpu.peek_vram(block + last, &mut number);
                gpu.poke_vram(block + last, &[0; 4]);
            });
            u32::from_le_bytes(number)
        });
        Self { guest, blocks }
    }

    pub fn real(&self, address: u64) -> u64 {
        self.blocks[(address / MIB) as usize] + address % MIB
    }

    pub fn write(&self, address: u64, entries: &[u64]) {
        self.guest.machine().with_gpu(|gpu| {
            for (address, entry) in (address..).step_by(8).zip(entries) {
                gpu.poke_vram(self.real(address), &entry.to_le_bytes());
            }
        });
    }

    pub fn read(&self, address: u64) -> u64 {
        let mut bytes = [0; 8];
        self.guest.machine().with_gpu(|gpu| gpu.peek_vram(self.real(address), &mut bytes));
        u64::from_le_bytes(bytes)
    }
}
