//! Looks at the real GPU's structures, to aim tests as well as a guest with A3's source could.

use gxen_machine::{Machine, driver::PAGE};

/// The addresses under the last directory entry, which A3 keeps for itself.
pub const RESERVED: u64 = (1 << 40) - (1 << 27);
const ADDRESS_MASK: u64 = (1 << 40) - 1;

/// Every page that the GPU has taken orders from, as 64-bit words.
pub fn structures(machine: &Machine) -> Vec<Vec<u64>> {
    let read = |address| {
        let mut page = [0; PAGE as usize];
        machine.with_gpu(|gpu| gpu.peek_vram(address, &mut page));
        page.as_chunks().0.iter().copied().map(u64::from_le_bytes).collect()
    };
    machine.structure_pages().into_iter().map(read).collect()
}

/// The virtual addresses of what A3 maps for a guest's first channel. They are the same in every
/// guest, and stay mapped when that channel is closed.
pub struct Reserved {
    pub ring: u64,
    pub context: u64,
    pub mmio_list: u64,
    pub page_pool: u64,
    pub bundle: u64,
    pub attributes: u64,
}

impl Reserved {
    pub fn find(machine: &Machine) -> Self {
        let pages = structures(machine);
        let page = |wanted: &dyn Fn(&[u64]) -> bool| pages.iter().find(|it| wanted(it)).unwrap();
        let instance = page(&|it| it[0x10 / 8] as u32 == 0xface && it[0x210 / 8] >= RESERVED);
        let context = page(&|it| it[0] as u32 == 0 && it[0] >> 24 >= RESERVED);
        let list = page(&|it| it[0] as u32 == 0x40_800c);
        let listed = |register| list.iter().find(|&&pair| pair as u32 == register).unwrap() >> 32;
        Self {
            ring: instance[0x48 / 8] & ADDRESS_MASK,
            context: instance[0x210 / 8] & !0xff,
            mmio_list: context[0] >> 24,
            page_pool: listed(0x40_800c) << 8,
            bundle: listed(0x40_8004) << 8,
            attributes: listed(0x41_8810) << 12 & ADDRESS_MASK,
        }
    }
}
