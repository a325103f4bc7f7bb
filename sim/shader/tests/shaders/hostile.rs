//! Launches and code that no compiler would make.

use std::collections::HashSet;
use std::mem::discriminant;

use gxen_shader::asm::opcode::{CAL, SSY};
use gxen_shader::{BadLaunch, Cause, Config, ConstantBuffer, Launch, Memory, PAGE_BYTES, Status};

use crate::machine;

#[test]
fn impossible_launches_are_refused() {
    let refusal = |config| Launch::new(config).unwrap_err();
    let good = || machine(33).0;
    for block in [[0, 1, 1], [1, 1, 65], [33, 32, 1], [u32::MAX; 3]] {
        assert_eq!(refusal(Config { block, ..good() }), BadLaunch::Block(block));
    }
    assert_eq!(refusal(Config { grid: [1, 65536, 1], ..good() }), BadLaunch::Grid([1, 65536, 1]));
    assert_eq!(refusal(Config { shared_bytes: 49153, ..good() }), BadLaunch::SharedBytes(49153));
    assert_eq!(refusal(Config { entry: 4, ..good() }), BadLaunch::Entry(4));
    assert_eq!(
        refusal(Config { local_bytes: u32::MAX, ..good() }),
        BadLaunch::LocalMemory { needed: 64 << 32, available: 0x8000 }
    );
}

/// A memory that is mapped everywhere and full of noise, some of which looks like code.
struct Noise(u64);

impl Noise {
    fn next(&mut self) -> u64 {
        self.0 ^= self.0 << 13;
        self.0 ^= self.0 >> 7;
        self.0 ^= self.0 << 17;
        self.0
    }

    /// Thinning out the bits makes valid instructions and aligned addresses more likely.
    fn word(&mut self) -> u64 {
        match self.next() % 16 {
            0 => self.next(),
            1 => CAL,
            2 => SSY,
            _ => self.next() & (self.next() | 0xfc << 56 | 7) & !0x3c18 | 7 << 10,
        }
    }

    fn admit(address: u64, len: usize) {
        assert!(len > 0 && address % PAGE_BYTES + len as u64 <= PAGE_BYTES);
    }
}

impl Memory for Noise {
    type Fault = ();

    fn read(&mut self, address: u64, bytes: &mut [u8]) -> Result<(), ()> {
        Self::admit(address, bytes.len());
        for part in bytes.chunks_mut(8) {
            part.copy_from_slice(&self.word().to_le_bytes()[..part.len()]);
        }
        Ok(())
    }

    fn write(&mut self, address: u64, bytes: &[u8]) -> Result<(), ()> {
        Self::admit(address, bytes.len());
        Ok(())
    }
}

#[test]
fn random_code_neither_panics_nor_overruns_its_budget() {
    const BUDGET: u64 = 3200;
    let mut noise = Noise(0x2545_f491_4f6c_dd1d);
    let (mut executed, mut causes) = (0, HashSet::new());
    for _ in 0..100_000 {
        // Areas that end at the top of the address space make addresses wrap.
        let mut address = || if noise.next().is_multiple_of(2) { u64::MAX - 5 } else { 0 };
        let config = Config {
            code_base: address() & !7,
            local_area: address(),
            constants: [Some(ConstantBuffer { address: address(), bytes: u32::MAX }); 18],
            grid: [2, 1, 1],
            ..machine(33).0
        };
        let mut launch = Launch::new(config).unwrap();
        let step = launch.step(&mut noise, BUDGET);
        assert!(step.executed <= BUDGET);
        executed += step.executed;
        if let Status::Fault(fault) = step.status {
            causes.insert(discriminant(&fault.cause));
            assert_eq!(launch.step(&mut noise, BUDGET).status, Status::Done);
        }
    }
    assert!(executed > 500_000, "too little of the noise was code: {executed}");
    assert!(causes.contains(&discriminant(&Cause::SharedOutOfRange(0))));
}
