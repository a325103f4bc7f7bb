//! The copy engine.

use gxen_model::Activity;
use gxen_shader::kernels;

use crate::rig::*;

/// `shape` is the two pitches, the width and the number of lines.
fn transfer(from: u64, to: u64, shape: [u32; 4]) -> Push {
    Push::copy()
        .set(COPY, 0x30c, &halves(from))
        .set(COPY, 0x314, &halves(to))
        .set(COPY, 0x31c, &shape)
}

#[test]
fn it_waits_for_its_firmware() {
    let mut rig = Rig::cold();
    let mut channel = rig.channel(0);
    rig.execute(&mut channel, Push::copy().release(DATA, 1));
    assert_eq!(rig.peek(DATA), 0);
    rig.start_copy();
    rig.run();
    assert_eq!(rig.peek(DATA), 1);
}

#[test]
fn it_copies_to_system_memory_during_an_endless_kernel() {
    let mut rig = Rig::new();
    let (mut hog, mut channel) = (rig.channel(0), rig.channel(1));
    let setup = rig.prepare(&kernels::endless_loop());
    rig.submit(&mut hog, setup.launch());
    rig.step();
    rig.poke(DATA, &[1, 2, 3, 4]);
    rig.map(HOLE, 0x5000, SYSTEM);
    let push = transfer(DATA, HOLE, [8, 4, 4, 2]).set(COPY, 0x338, &[0, HOLE as u32 + 8, 9]).set(
        COPY,
        0x300,
        &[0x3110],
    );
    rig.submit(&mut channel, push);
    assert_eq!((rig.step().bytes_copied, rig.read(0x2640)), (8, 1 << 28));
    assert_eq!(rig.bus.ram[0x5000..0x500c], [1, 0, 0, 0, 3, 0, 0, 0, 9, 0, 0, 0]);
}

#[test]
fn it_remaps_components() {
    let mut rig = Rig::new();
    let mut channel = rig.channel(0);
    rig.gpu.poke_vram(DATA, &[1, 2, 3, 4]);
    // Two one-byte components in; out come the second, a constant, the first and zero.
    let push = transfer(DATA, DATA + 16, [0, 0, 2, 1])
        .set(COPY, 0x32c, &[0x0310_6051, 0, 0xcc])
        .set(COPY, 0x300, &[0x111]);
    rig.execute(&mut channel, push);
    assert_eq!(rig.bytes(DATA + 16, 9), [2, 0xcc, 1, 0, 4, 0xcc, 3, 0, 0]);
}

#[test]
fn clearing_a_gibibyte_takes_few_steps_and_frees_memory() {
    const GIB: u64 = 1 << 30;
    let mut rig = Rig::new();
    let mut channel = rig.channel(0);
    for page in 0..GIB >> 17 {
        rig.poke64(0x50_0000 + 8 * page, (5 * GIB + (page << 17)) >> 8 | 1);
    }
    for table in 0..8 {
        rig.poke64(DIRECTORY + 8 * (8 + table), (0x50_0000 + 0x2000 * table) >> 8 | 1);
    }
    rig.execute(&mut channel, Push::copy());
    rig.gpu.poke_vram(5 * GIB + 0x1234, &vec![1; 1 << 20]);
    let before = rig.gpu.resident_vram_bytes();
    let push = transfer(0, GIB, [0, 1 << 17, 1 << 15, 4096])
        .set(COPY, 0x32c, &[0x3_0004, 0])
        .set(COPY, 0x300, &[0x111])
        .set(COPY, 0x314, &halves(GIB + GIB / 2))
        .set(COPY, 0x300, &[0x111]);
    rig.submit(&mut channel, push);
    let steps = (1..100).find(|_| rig.step().activity == Activity::Idle);
    assert!(steps.is_some_and(|steps| steps < 20), "{steps:?} steps");
    assert_eq!(rig.gpu.counters().bytes_filled, GIB);
    assert_eq!(
        [5 * GIB - 4, 5 * GIB + 0x2000, 6 * GIB - 4].map(|at| rig.peek(at)),
        [0xa5a5_a5a5, 0, 0]
    );
    assert!(rig.gpu.resident_vram_bytes() <= before - (1 << 20));
}

#[test]
fn a_value_too_wide_is_a_dispatch_error() {
    let mut rig = Rig::new();
    let mut channel = rig.channel(0);
    rig.execute(&mut channel, Push::copy().set(COPY, 0x328, &[0x2000]).release(DATA, 1));
    assert_eq!((rig.read(0x100), rig.read(0x10_4040) & 0xffff, rig.peek(DATA)), (1 << 5, 3, 0));
    rig.write(0x10_4004, 0x40);
    rig.run();
    assert_eq!(rig.peek(DATA), 1);
}

#[test]
fn its_fault_leaves_pgraph_running() {
    let mut rig = Rig::new();
    let (mut guilty, mut healthy) = (rig.channel(3), rig.channel(1));
    rig.execute(&mut guilty, transfer(HOLE, DATA, [0, 0, 4, 1]).set(COPY, 0x300, &[0x110]));
    rig.execute(&mut healthy, Push::graph().fence(DATA, 1));
    assert_eq!(rig.take_fault(0x15), Some((guilty.instance, HOLE, 2)));
    assert_eq!((rig.read(0x2650), rig.peek(DATA)), (1 << 28 | 3, 1));
}
