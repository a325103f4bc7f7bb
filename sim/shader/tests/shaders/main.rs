//! Assembled shaders, run through the interpreter's public interface.

mod arithmetic;
mod control;
mod flags;
mod hostile;
mod kernels;
mod memory;
mod short;
mod video;

use gxen_shader::asm::opcode::{EXIT, IADD, SHL, ST};
use gxen_shader::asm::{Assembler, Register, r, special};
use gxen_shader::{Cause, Config, ConstantBuffer, FlatMemory, Launch, Status};

const CONSTANTS: u64 = 0x1000;
const RESULTS: u64 = 0x2000;
const DATA: u64 = 0x4000;
const LOCAL_AREA: u64 = 0x8000;
const MEMORY_BYTES: usize = 0x1_0000;
const SHARED_WINDOW: u32 = 0xfe00_0000;
const LOCAL_WINDOW: u32 = 0xff00_0000;

/// Holds the thread's number when a test's code starts, and four times that.
const THREAD: Register = r(60);
const OFFSET: Register = r(61);
/// Holds the thread's result when the code ends.
const RESULT: Register = r(0);

/// One block of `threads` threads. Word `i` of constant bank 0 and of `DATA` holds 100 + `i`.
fn machine(threads: u32) -> (Config, FlatMemory) {
    let mut config = Config {
        grid: [1; 3],
        block: [threads, 1, 1],
        shared_bytes: 1024,
        local_bytes: 32,
        local_area: LOCAL_AREA,
        local_area_bytes: 0x8000,
        shared_window: Some(SHARED_WINDOW),
        local_window: Some(LOCAL_WINDOW),
        ..Config::default()
    };
    config.constants[0] = Some(ConstantBuffer { address: CONSTANTS, bytes: 64 });
    let mut memory = FlatMemory(vec![0; MEMORY_BYTES]);
    for address in [CONSTANTS, DATA] {
        memory.put_words(address, &Vec::from_iter(100..356));
    }
    (config, memory)
}

fn program(body: impl FnOnce(&mut Assembler)) -> Vec<u8> {
    let mut asm = Assembler::new();
    asm.special(THREAD, special::THREAD);
    asm.op(SHL, OFFSET, THREAD, 2);
    body(&mut asm);
    asm.op(IADD, r(58), OFFSET, RESULTS as u32);
    asm.access(ST, RESULT, r(58), 0);
    asm.flow(EXIT);
    asm.finish()
}

/// Each thread's result, or what stopped the shader.
fn run(threads: u32, body: impl FnOnce(&mut Assembler)) -> Result<Vec<u32>, Cause<u64>> {
    run_with(threads, |_| {}, body)
}

fn run_with(
    threads: u32,
    change: impl FnOnce(&mut Config),
    body: impl FnOnce(&mut Assembler),
) -> Result<Vec<u32>, Cause<u64>> {
    let (mut config, mut memory) = machine(threads);
    change(&mut config);
    memory.put(0, &program(body));
    match Launch::new(config).unwrap().step(&mut memory, 10_000_000).status {
        Status::Done => Ok(memory.words(RESULTS, threads as usize)),
        Status::Fault(fault) => Err(fault.cause),
        Status::More => panic!("the shader did not end"),
    }
}

/// Checks that each thread's result is `expected` of its number.
#[track_caller]
fn check(threads: u32, expected: impl Fn(u32) -> u32, body: impl FnOnce(&mut Assembler)) {
    assert_eq!(run(threads, body), Ok((0..threads).map(expected).collect()));
}
