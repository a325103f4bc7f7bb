//! Each address space, atomic operations, and what the memory gets to see.

use gxen_shader::asm::opcode::*;
use gxen_shader::asm::{Assembler, Condition, Register, constant, p, r};
use gxen_shader::{Cause, FlatMemory, Launch, Memory, Status};

use crate::{
    DATA, LOCAL_WINDOW, OFFSET, RESULT, RESULTS, SHARED_WINDOW, THREAD, check, machine, program,
    run,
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
    assert_eq!(run(1, |asm| asm.mov(RESULT, constant(3, 0))), Err(Cause::UnboundConstantBank(3)));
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
