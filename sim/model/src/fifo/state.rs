//! A channel's PBDMA state, in the first 256 bytes of its instance block, and its USERD.
//!
//! Invariant: between turns the model keeps none of this anywhere else.

use crate::engine::EngineId;
use crate::memory::{Physical, Port};
use crate::words::{self, bit, bits};

const USERD: usize = 0x08;
const SIGNATURE: usize = 0x10;
const GP_GET: usize = 0x14;
const GET: usize = 0x18;
const REFERENCE: usize = 0x28;
const SEMAPHORE_ADDRESS_HIGH: usize = 0x38;
const SEMAPHORE_ADDRESS_LOW: usize = 0x3c;
const SEMAPHORE_VALUE: usize = 0x40;
const RING: usize = 0x48;
const END: usize = 0x5c;
const OPEN_METHOD: usize = 0x84;
const WORDS_LEFT: usize = 0x88;
const SUBCHANNEL_ENGINES: usize = 0xa4;
const CURRENT_ENGINE: usize = 0xac;
const ENTRY_FLAGS: usize = 0xe0;
const ENTRY_PRIVILEGED: u32 = 2;
const TIMESLICE: usize = 0xf8;

const USERD_PUT: u64 = 0x40;
const USERD_GET_HIGH: u64 = 0x60;
const USERD_GP_GET: u64 = 0x88;
pub(super) const USERD_GP_PUT: u64 = 0x8c;

const ADDRESS_MASK: u64 = 0xff_ffff_fffc;

fn userd(pointer: u64) -> Physical {
    Physical::new(pointer & 0xff_ffff_fe00, pointer as u32)
}

pub(super) fn read_put(port: &mut Port<'_>, instance: Physical) -> u32 {
    let userd = userd(port.read_physical64(instance.plus(USERD as u64)));
    let mut put = [0; 4];
    port.read_physical(userd.plus(USERD_GP_PUT), &mut put);
    u32::from_le_bytes(put)
}

/// The method that the next data word goes to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Open {
    /// The header's type, which says how the address moves.
    pub kind: u32,
    pub subchannel: u32,
    pub address: u32,
    pub words_left: u32,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct State {
    bytes: [u8; 256],
    /// The next GPFIFO entry.
    pub gp_get: u32,
    /// The next word of the current entry, and that entry's end.
    pub get: u64,
    pub end: u64,
    pub privileged: bool,
    pub open: Open,
    pub semaphore_high: u32,
    pub semaphore_low: u32,
    pub semaphore_value: u32,
    pub reference: u32,
}

impl State {
    pub fn load(port: &mut Port<'_>, instance: Physical) -> Self {
        let mut bytes = [0; 256];
        port.read_physical(instance, &mut bytes);
        let word = |offset| words::get(&bytes, offset);
        let header = word(OPEN_METHOD);
        Self {
            gp_get: word(GP_GET),
            get: words::get64(&bytes, GET) & ADDRESS_MASK,
            end: words::get64(&bytes, END) & (ADDRESS_MASK | 1 << 40),
            privileged: bit(word(ENTRY_FLAGS), ENTRY_PRIVILEGED),
            open: Open {
                kind: header >> 29,
                subchannel: bits(header, 18, 16),
                address: header & 0x3ffc,
                words_left: bits(word(WORDS_LEFT), 12, 0),
            },
            semaphore_high: word(SEMAPHORE_ADDRESS_HIGH),
            semaphore_low: word(SEMAPHORE_ADDRESS_LOW),
            semaphore_value: word(SEMAPHORE_VALUE),
            reference: word(REFERENCE),
            bytes,
        }
    }

    /// Writes it back, and shows its progress in USERD.
    pub fn save(mut self, port: &mut Port<'_>, instance: Physical) {
        let Open { kind, subchannel, address, words_left } = self.open;
        for (offset, value) in [
            (GP_GET, self.gp_get),
            (ENTRY_FLAGS, u32::from(self.privileged) << ENTRY_PRIVILEGED),
            (OPEN_METHOD, kind << 29 | subchannel << 16 | address),
            (WORDS_LEFT, words_left),
            (SEMAPHORE_ADDRESS_HIGH, self.semaphore_high),
            (SEMAPHORE_ADDRESS_LOW, self.semaphore_low),
            (SEMAPHORE_VALUE, self.semaphore_value),
            (REFERENCE, self.reference),
        ] {
            words::set(&mut self.bytes, offset, value);
        }
        words::set64(&mut self.bytes, GET, self.get);
        words::set64(&mut self.bytes, END, self.end);
        port.write_physical(instance, &self.bytes);

        let userd = userd(words::get64(&self.bytes, USERD));
        let shown = [self.end as u32, self.get as u32, self.reference, (self.end >> 32) as u32];
        port.write_physical(userd.plus(USERD_PUT), shown.map(u32::to_le_bytes).as_flattened());
        port.write_physical(userd.plus(USERD_GET_HIGH), &self.get.to_le_bytes()[4..]);
        port.write_physical(userd.plus(USERD_GP_GET), &self.gp_get.to_le_bytes());
    }

    pub fn has_signature(&self) -> bool {
        words::get(&self.bytes, SIGNATURE) & 0xffff == 0xface
    }

    /// The GPFIFO's address and its number of entries.
    pub fn ring(&self) -> (u64, u64) {
        let ring = words::get64(&self.bytes, RING);
        (ring & ADDRESS_MASK & !7, 1 << (ring >> 48 & 0x1f))
    }

    /// In nanoseconds.
    pub fn timeslice(&self) -> u64 {
        let word = words::get(&self.bytes, TIMESLICE);
        (u64::from(bits(word, 7, 0)) << bits(word, 15, 12)) * 1000
    }

    /// None means that the driver serves this subchannel.
    pub fn engine_of(&self, subchannel: u32) -> Option<EngineId> {
        EngineId::from_number((self.bytes[SUBCHANNEL_ENGINES + subchannel as usize] & 0x1f).into())
    }

    pub fn bind(&mut self, subchannel: u32, engine: u32) {
        self.bytes[SUBCHANNEL_ENGINES + subchannel as usize] = engine as u8;
    }

    /// The engine that it used last, or PGRAPH.
    pub fn current_engine(&self) -> EngineId {
        EngineId::from_number(self.bytes[CURRENT_ENGINE].into()).unwrap_or(EngineId::Graph)
    }

    pub fn set_current_engine(&mut self, engine: EngineId) {
        self.bytes[CURRENT_ENGINE] = engine as u8;
    }
}
