//! Xen's `ioreq` structure, and the accesses that one request stands for.
//!
//! Threat: the guest chooses the address, width, count and direction, and where the data lies.

/// Words in a request.
pub const WORDS: usize = 8;
/// The low word of the request's data.
pub const DATA: usize = 2;
/// The word that holds the vCPU's event channel.
pub const PORT: usize = 6;
/// The word that holds the state, the flags and the type.
pub const CONTROL: usize = 7;

pub const STATE: u32 = 0xf << 16;
pub const STATE_READY: u32 = 1 << 16;
pub const STATE_ANSWERED: u32 = 3 << 16;
const DATA_IS_ADDRESS: u32 = 1 << 20;
const IS_READ: u32 = 1 << 21;
const DESCENDING: u32 = 1 << 22;
const TYPE_MEMORY: u32 = 1;
const TYPE_CONFIG: u32 = 2;
/// Xen splits a longer `rep` instruction into several requests.
const MAX_REPEATS: u32 = 4096;

/// Where an access goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Target {
    /// This offset in the function's configuration space.
    Config(u16),
    /// This physical address of the guest.
    Memory(u64),
}

/// What answers the guest's accesses. `bytes` is 1, 2, 4 or 8, and values are no wider.
pub trait Device {
    /// Answers a read.
    fn read(&mut self, target: Target, bytes: u32) -> u64;
    /// Takes a write.
    fn write(&mut self, target: Target, bytes: u32, value: u64);
}

/// The guest's RAM, where a `rep` instruction keeps its data.
pub trait Ram {
    /// Reads a byte; all ones where there is no RAM.
    fn load(&mut self, address: u64) -> u8;
    /// Writes a byte, if there is RAM.
    fn store(&mut self, address: u64, value: u8);
}

/// Carries out a private copy of a request. Returns the data for Xen, if it expects any.
#[inline]
pub fn execute(request: [u32; WORDS], device: &mut impl Device, ram: &mut impl Ram) -> Option<u64> {
    let [address_low, address_high, data_low, data_high, count, size, _, control] = request;
    let address = u64::from(address_high) << 32 | u64::from(address_low);
    let data = u64::from(data_high) << 32 | u64::from(data_low);
    let (reading, indirect) = (control & IS_READ != 0, control & DATA_IS_ADDRESS != 0);
    let kind = control >> 24;
    let mut answer = (reading && !indirect).then_some(u64::MAX);
    if !matches!((kind, size), (TYPE_MEMORY | TYPE_CONFIG, 1 | 2 | 4 | 8)) {
        return answer;
    }

    let mask = u64::MAX >> (64 - 8 * size);
    let step = if control & DESCENDING == 0 { i64::from(size) } else { -i64::from(size) };
    for distance in (0..count.min(MAX_REPEATS)).map(|index| i64::from(index) * step) {
        // `rep ins` and `rep outs` stay on one port.
        let target = match kind {
            TYPE_CONFIG => Target::Config(address as u16),
            _ => Target::Memory(address.wrapping_add_signed(distance)),
        };
        let buffer = (0..size).map(|at| data.wrapping_add_signed(distance + i64::from(at)));
        match (reading, indirect) {
            (true, false) => answer = Some(device.read(target, size) & mask),
            (false, false) => device.write(target, size, data & mask),
            (true, true) => {
                let value = device.read(target, size).to_le_bytes();
                buffer.zip(value).for_each(|(address, byte)| ram.store(address, byte));
            }
            (false, true) => {
                let mut value = [0; 8];
                buffer.zip(&mut value).for_each(|(address, byte)| *byte = ram.load(address));
                device.write(target, size, u64::from_le_bytes(value));
            }
        }
    }
    answer
}

#[cfg(test)]
mod tests {
    use super::Target::{Config, Memory};
    use super::*;

    const MEMORY: u32 = TYPE_MEMORY << 24;
    const VALUE: u64 = 0x8877_6655_4433_2211;

    /// Each access, with the value of a write.
    type Log = Vec<(Target, u32, Option<u64>)>;

    impl Device for Log {
        fn read(&mut self, target: Target, bytes: u32) -> u64 {
            self.push((target, bytes, None));
            VALUE + self.len() as u64 - 1
        }

        fn write(&mut self, target: Target, bytes: u32, value: u64) {
            self.push((target, bytes, Some(value)));
        }
    }

    impl Ram for [u8; 6] {
        fn load(&mut self, address: u64) -> u8 {
            self[address as usize]
        }

        fn store(&mut self, address: u64, value: u8) {
            self[address as usize] = value;
        }
    }

    fn run(
        address: u64,
        data: u64,
        count: u32,
        size: u32,
        control: u32,
    ) -> (Option<u64>, Log, [u8; 6]) {
        let [a, b, c, d] = [address, address >> 32, data, data >> 32].map(|half| half as u32);
        let (mut log, mut ram) = (Log::new(), [1, 2, 3, 4, 5, 6]);
        (execute([a, b, c, d, count, size, 0, control], &mut log, &mut ram), log, ram)
    }

    #[test]
    fn each_width_is_masked() {
        for (size, value) in [(1, 0x11), (2, 0x2211), (4, 0x4433_2211), (8, VALUE)] {
            assert_eq!(run(1 << 32, 0, 1, size, MEMORY | IS_READ).0, Some(value));
            let (answer, log, _) = run(1 << 32, VALUE, 1, size, MEMORY);
            assert_eq!((answer, log), (None, vec![(Memory(1 << 32), size, Some(value))]));
        }
    }

    #[test]
    fn rep_stos_repeats_one_value() {
        let log = run(8, 7, 2, 4, MEMORY).1;
        assert_eq!(log, [(Memory(8), 4, Some(7)), (Memory(12), 4, Some(7))]);
    }

    #[test]
    fn rep_movs_writes_from_ram_downwards() {
        let log = run(8, 4, 2, 2, MEMORY | DATA_IS_ADDRESS | DESCENDING).1;
        assert_eq!(log, [(Memory(8), 2, Some(0x0605)), (Memory(6), 2, Some(0x0403))]);
    }

    #[test]
    fn rep_ins_reads_one_register_into_ram() {
        let control = TYPE_CONFIG << 24 | DATA_IS_ADDRESS | IS_READ;
        let (answer, log, ram) = run(0x30 << 32 | 0x40, 1, 2, 2, control);
        assert_eq!((answer, log), (None, vec![(Config(0x40), 2, None); 2]));
        assert_eq!(ram, [1, 0x11, 0x22, 0x12, 0x22, 6]);
    }

    #[test]
    fn odd_requests_are_bounded_or_reach_no_device() {
        for (size, control) in [(0, MEMORY), (9, MEMORY), (4, 8 << 24)] {
            let (answer, log, _) = run(0, 0, 1, size, control | IS_READ);
            assert_eq!((answer, log), (Some(u64::MAX), vec![]));
        }
        assert_eq!(run(u64::MAX, 0, u32::MAX, 8, MEMORY).1.len(), MAX_REPEATS as usize);
    }
}
