//! Each address space, atomic operations, and what the memory gets to see.

use gxen_shader::asm::opcode::*;
use gxen_shader::asm::{Assembler, Condition, Register, constant, p, r};
use gxen_shader::{Cause, Config, FlatMemory, Launch, Memory, Status};

use crate::{
    DATA, LOCAL_WINDOW, OFFSET, RESULT, RESULTS, SHARED_WINDOW, THREAD, check, machine, program,
    run, run_with,
};

const ZERO: Register = Register::ZERO;
const LDC: u64 = 0x14 << 56 | 0x86;

/// Changes a load or store of a word to another size.
fn sized(opcode: u64, size_code: u64) -> u64 {
    opcode & !0xe0 | size_code << 5
}

#[test]
fn loads_and_stores_come_in_all_sizes() {
    check(
        8,
        |thread| 103 + 4 * thread,
        |asm| {
            asm.op(SHL, r(2), THREAD, 4);
            asm.access(sized(LD, 6), r(4), r(2), DATA as u16);
            asm.access(sized(STL, 5), r(6), ZERO, 8);
            asm.access(LDL, RESULT, ZERO, 12);
        },
    );
    check(
        8,
        |thread| (thread * 32) as i8 as u32,
        |asm| {
            asm.op(SHL, r(1), THREAD, 5);
            asm.access(sized(STS, 0), r(1), THREAD, 0);
            asm.access(sized(LDS, 1), RESULT, THREAD, 0);
        },
    );
}

#[test]
fn generic_addresses_reach_shared_and_local_memory() {
    check(
        64,
        |thread| 5 * thread,
        |asm| {
            asm.access(STS, THREAD, OFFSET, 0);
            asm.access(STL, OFFSET, ZERO, 4);
            asm.flow(BAR);
            asm.mov(r(2), SHARED_WINDOW);
            asm.op(IADD, r(2), r(2), OFFSET);
            asm.access(LD, r(1), r(2), 0);
            asm.mov(r(2), LOCAL_WINDOW);
            asm.access(LD, RESULT, r(2), 4);
            asm.op(IADD, RESULT, RESULT, r(1));
        },
    );
}

#[test]
fn constants_past_the_end_of_a_buffer_are_zero() {
    check(
        32,
        |thread| if thread < 15 { 101 + thread } else { 0 },
        |asm| {
            asm.access(LDC, RESULT, OFFSET, 4);
        },
    );
}

#[test]
fn each_atomic_addition_sees_the_one_before() {
    const ATOM_ADD_TO_R0: u64 = 0x547e << 48 | 5;
    check(
        96,
        |thread| 100 + 2 * thread,
        |asm| {
            asm.mov(r(1), 2);
            asm.access(ATOM_ADD_TO_R0, r(1), ZERO, DATA as u16);
        },
    );
}

#[test]
fn a_shared_lock_admits_one_lane_at_a_time() {
    const LOAD_LOCKED_TO_P0: u64 = 0xc4 << 56 | 0x85;
    const STORE_UNLOCKED: u64 = 0xcc << 56 | 0x85;
    check(
        256,
        |_| 3 * 256,
        |asm| {
            for _ in 0..3 {
                let end = asm.label();
                asm.flow_to(SSY, end);
                let again = asm.here();
                asm.access(LOAD_LOCKED_TO_P0, r(1), ZERO, 0);
                asm.op(IADD, r(1), r(1), 1);
                asm.when(p(0)).access(STORE_UNLOCKED, r(1), ZERO, 0);
                asm.when(!p(0)).flow_to(BRA, again);
                asm.flow(JOIN);
                asm.place(end);
            }
            asm.flow(BAR);
            asm.access(LDS, RESULT, ZERO, 0);
        },
    );
}

#[test]
fn bad_addresses_are_named() {
    let access = |opcode, address: u32| {
        run(1, |asm| {
            asm.mov(r(2), address);
            asm.access(opcode, RESULT, r(2), 0);
        })
    };
    assert_eq!(access(LD, 0x12_3400), Err(Cause::Memory(0x12_3400)));
    assert_eq!(access(ST, 2), Err(Cause::Misaligned(2)));
    assert_eq!(access(LDS, 1024), Err(Cause::SharedOutOfRange(1024)));
    assert_eq!(access(ST, SHARED_WINDOW + 1024), Err(Cause::SharedOutOfRange(1024)));
    assert_eq!(access(STL, 32), Err(Cause::LocalOutOfRange(32)));
    assert_eq!(run(1, |asm| asm.op(IADD, RESULT, ZERO, constant(3, 0))), Ok(vec![0]));
    assert_eq!(access(LDC | 18 << 42, 0), Err(Cause::UnboundConstantBank(18)));
}

/// Notes each access to `DATA` or just below it.
struct Watcher(FlatMemory, Vec<(u64, usize)>);

impl Memory for Watcher {
    type Fault = u64;

    fn read(&mut self, address: u64, bytes: &mut [u8]) -> Result<(), u64> {
        self.1.extend((address > RESULTS).then_some((address, bytes.len())));
        self.0.read(address, bytes)
    }

    fn write(&mut self, address: u64, bytes: &[u8]) -> Result<(), u64> {
        self.1.extend((address > RESULTS).then_some((address, bytes.len())));
        self.0.write(address, bytes)
    }
}

fn accesses(body: impl FnOnce(&mut Assembler)) -> Vec<(u64, usize)> {
    let (config, mut memory) = machine(32);
    memory.put(0, &program(body));
    let mut watcher = Watcher(memory, Vec::new());
    assert_eq!(Launch::new(config).unwrap().step(&mut watcher, 10_000).status, Status::Done);
    watcher.1
}

#[test]
fn the_memory_sees_whole_runs_and_no_byte_more() {
    assert_eq!(accesses(|asm| asm.access(LD, RESULT, ZERO, DATA as u16)), [(DATA, 4)]);
    let with_a_gap = accesses(|asm| {
        asm.mov(r(2), OFFSET);
        asm.compare(p(0), THREAD, Condition::NOT_EQUAL, 10);
        asm.when(p(0)).access(ST, THREAD, r(2), DATA as u16 - 8);
    });
    assert_eq!(with_a_gap, [(DATA - 8, 8), (DATA, 32), (DATA + 36, 84)]);
}

#[test]
fn a_paired_load_reads_both_addresses_before_it_writes_either() {
    let expected = |thread: u32| (100 + thread + 3) << 16 | (100 + 64 - 33);
    check(32, expected, |asm| {
        asm.op(IADD, r(2), OFFSET, DATA as u32);
        asm.mov(r(4), DATA as u32 + 256);
        asm.load_pair(LD_LDU, [(r(4), r(2), 3), (r(2), r(4), -33)]);
        asm.op3(IMAD, RESULT, r(4), 1 << 16, r(2));
    });
    let shared = |asm: &mut Assembler| {
        asm.access(STS, THREAD, OFFSET, 0);
        asm.op(IADD, r(2), OFFSET, 8);
        asm.mov(r(4), DATA as u32);
        asm.load_pair(LDS_LDU, [(r(6), r(2), -2), (r(7), r(4), 70)]);
        asm.op(IADD, RESULT, r(6), r(7));
    };
    check(32, |thread| thread + 170, shared);
}

#[test]
fn a_paired_load_has_two_sizes_that_scale_its_offsets() {
    // The last register of each half, at offset 1 from a word that holds 132.
    let cases = [
        (0, [(0, 0), (0, 0)]),
        (9, [(0, 0), (0, 133)]),
        (25, [(0, 133), (1, 135)]),
        (29, [(1, 135), (3, 139)]),
        (31, [(3, 139), (1, 135)]),
    ];
    let run_pair = |sizes: u64, offset, register| {
        run(1, |asm| {
            asm.mov(r(2), DATA as u32 + 128);
            let opcode = LD_LDU & !(31 << 53) | sizes << 53;
            asm.load_pair(opcode, [(r(8), r(2), offset), (r(12), r(2), offset)]);
            asm.mov(RESULT, r(register));
        })
    };
    for (sizes, halves) in cases {
        for (first, (word, value)) in [8, 12].into_iter().zip(halves) {
            assert_eq!(run_pair(sizes, 1, first + word), Ok(vec![value]), "{sizes}");
        }
    }
    assert_eq!([8, 12].map(|at| run_pair(5, 0, at).unwrap()[0]), [0xffff_ff84, 0x84]);
}

#[test]
fn local_memory_has_a_high_part_that_ends_at_16_mib() {
    let high = |config: &mut Config| (config.local_bytes, config.local_high_bytes) = (4, 16);
    let results = run_with(64, high, |asm| {
        asm.special(r(2), 0x37);
        for word in 0..4 {
            asm.op(IADD, r(4), THREAD, 1 << (8 + word));
            asm.access(STL, r(4), r(2), 4 * word);
        }
        asm.access(STL, THREAD, ZERO, 0);
        // By its offset, through the window, and by an offset below 0.
        asm.access(LDL, RESULT, r(2), 0);
        asm.mov(r(6), LOCAL_WINDOW + 0xff_fff4);
        asm.access(LD, r(8), r(6), 0);
        asm.access(LDL | 0xff_fffc << 26, r(9), ZERO, 0);
        asm.access(LDL, r(10), ZERO, 0);
        (8..11).for_each(|index| asm.op(IADD, RESULT, RESULT, r(index)));
    });
    assert_eq!(results, Ok((0..64).map(|thread| 4 * thread + 0xb00).collect()));
    for offset in [4, 0xff_ffec, 0x100_0000, 0x1ff_fffc, 0xffff_ffec] {
        let outcome = run_with(1, high, |asm| {
            asm.mov(r(2), offset);
            asm.access(LDL, RESULT, r(2), 0);
        });
        assert_eq!(outcome, Err(Cause::LocalOutOfRange(offset)));
    }
}

#[test]
fn a_lock_can_be_taken_by_a_generic_address() {
    const LOAD_LOCKED_TO_P5: u64 = 0xa4 << 56 | 0x185;
    const STORE_UNLOCKED: u64 = 0xe8 << 56 | 0x85;
    let count = |asm: &mut Assembler| {
        asm.mov(r(2), SHARED_WINDOW);
        let end = asm.label();
        asm.flow_to(SSY, end);
        let again = asm.here();
        asm.access(LOAD_LOCKED_TO_P5, r(1), r(2), 8);
        asm.op(IADD, r(1), r(1), 1);
        asm.when(p(5)).access(STORE_UNLOCKED, r(1), r(2), 8);
        asm.when(!p(5)).flow_to(BRA, again);
        asm.flow(JOIN);
        asm.place(end);
        asm.flow(BAR);
        asm.access(LDS, RESULT, ZERO, 8);
    };
    check(70, |_| 70, count);
}

#[test]
fn special_registers_tell_of_the_launch() {
    let launch = |config: &mut Config| {
        (config.launch_parameter, config.grid_parameter, config.multiprocessors) = (7, 8, 14);
    };
    let window = 1 << 24;
    let ids = [(0x02, 0xe0_3000), (0x24, 7), (0x2c, 8)];
    let sizes = [(0x31, window), (0x32, 1024), (0x33, 32), (0x35, window), (0x36, 32)];
    for (index, value) in ids.into_iter().chain(sizes) {
        assert_eq!(run_with(1, launch, |asm| asm.special(RESULT, index)), Ok(vec![value]));
    }
}
