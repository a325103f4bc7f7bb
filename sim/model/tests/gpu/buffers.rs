//! What Mesa does to buffers through the 3D and 2D classes, and what the model drops of the rest.

use gxen_shader::kernels;

use crate::rig::*;

const TWO_D: u32 = 3;
/// What VRAM holds before anything is written.
const COLD: u8 = 0xa5;
const TARGET: u64 = DATA + 0x1_0000;
const COLOUR: [u32; 4] = [0x0403_0201, 0x0807_0605, 0x0c0b_0a09, 0x100f_0e0d];
const RGBA: u32 = 0x3c;
const R32: u32 = 0xe4;

/// A linear target, of which `size` pixels are on the screen.
fn target(format: u32, pitch: u32, [width, height]: [u32; 2], colour: [u32; 4]) -> Push {
    Push::graph()
        .set(THREE_D, 0xd80, &colour)
        .set(THREE_D, 0xff4, &[width << 16, height << 16])
        .set(THREE_D, 0x121c, &[1])
        .set(THREE_D, 0x800, &[0, TARGET as u32, pitch, height, format, 1 << 12, 1, 0, 0])
}

fn run(push: Push) -> Rig {
    let mut rig = Rig::new();
    let mut channel = rig.channel(0);
    rig.execute(&mut channel, push);
    assert_eq!(rig.gpu.counters().errors, 0, "{:?}", rig.bus.reports);
    rig
}

#[test]
fn a_clear_fills_exactly_its_elements_in_each_size() {
    for (format, bytes) in [(0xf6, 1), (0xf1, 2), (R32, 4), (0xcd, 8), (0xc2, 16)] {
        for size @ [width, height] in [[1, 1], [333, 1], [16384, 1], [8448, 3]] {
            let mut colour = COLOUR;
            colour[0] &= u32::MAX >> (32 - 8 * bytes.min(4));
            let pitch = u32::next_multiple_of(width * bytes, 256);
            let rig = run(target(format, pitch, size, colour).set(THREE_D, 0x19d0, &[RGBA]));
            let element: Vec<u8> = (1..=bytes as u8).collect();
            let wanted = [vec![COLD], element.repeat((width * height) as usize), vec![COLD]];
            let wanted = wanted.concat();
            assert!(rig.bytes(TARGET - 1, wanted.len()) == wanted, "{bytes} bytes, {size:?}");
            assert_eq!(rig.gpu.counters().bytes_filled, wanted.len() as u64 - 2);
        }
    }
}

#[test]
fn a_clear_keeps_to_its_rectangles_and_components() {
    let push = target(0xcd, 256, [8, 8], COLOUR)
        .set(THREE_D, 0xff4, &[6 << 16 | 1, 8 << 16])
        .set(THREE_D, 0xe00, &[1, 3 << 16, 4 << 16])
        .set(THREE_D, 0xd6c, &[8 << 16, 8 << 16 | 2])
        .set(THREE_D, 0x10f8, &[0x110])
        .set(THREE_D, 0x19d0, &[1 << 3]);
    let rig = run(push);
    for (x, y, green) in (0..128).map(|index| (index / 2 % 8, index / 16, index % 2)) {
        let cleared = (1..3).contains(&x) && (2..4).contains(&y) && green == 1;
        let wanted = if cleared { COLOUR[1] } else { u32::from_le_bytes([COLD; 4]) };
        assert_eq!(rig.peek(TARGET + y * 256 + x * 8 + green * 4), wanted, "{x}, {y}");
    }
}

#[test]
fn a_clear_of_unmapped_memory_faults() {
    let mut rig = run(target(R32, 256, [1, 1], COLOUR).set(THREE_D, 0x800, &halves(HOLE)).set(
        THREE_D,
        0x19d0,
        &[RGBA],
    ));
    assert_eq!(rig.take_fault(0).map(|(_, address, why)| (address, why)), Some((HOLE, 0x82)));
}

#[test]
fn whatever_is_dropped_is_counted_and_named() {
    let clear = |method, value| {
        target(R32, 256, [1, 1], COLOUR).set(THREE_D, method, &[value]).set(
            THREE_D,
            0x19d0,
            &[RGBA],
        )
    };
    let two_d = |method| Push::graph().set(TWO_D, 0, &[0x902d]).set(TWO_D, method, &[0]);
    let cases = [
        (Push::graph().set(THREE_D, 0x1618, &[4]).set(THREE_D, 0x1614, &[0]), "a draw"),
        (Push::graph().set(THREE_D, 0x1214, &[0x4003_0000]), "a draw"),
        (Push::graph().set(THREE_D, 0x17e8, &[0x4003_0000]), "a draw"),
        (clear(0x814, 0), "a clear of a tiled surface"),
        (clear(0x810, 0xd5), "a clear in a format"),
        (clear(0x810, 0xf6), "a clear to a colour"),
        (clear(0x15d0, 2), "a clear of a surface with layers or samples"),
        (clear(0x194c, 1), "a clear under window rectangles"),
        (Push::graph().set(THREE_D, 0x1538, &[1]).set(THREE_D, 0x19d0, &[1]), "a clear of depth"),
        (two_d(0x8dc), "a blit"),
        (two_d(0x860), "a word of pixels"),
        (two_d(0x60c), "a point of a solid shape"),
        (Push::graph().set(COMPUTE, 0x2c8, &[0xc001_0002]), "a mapping"),
        (Push::graph().set(COMPUTE, 0x33bc, &[0xaaaa0]), "the start of a performance counter"),
    ];
    for (push, what) in cases {
        let rig = run(push.fence(DATA, 1));
        assert_eq!((rig.gpu.counters().dropped, rig.peek(DATA)), (1, 1), "{what}");
        assert!(rig.bus.reports[0].starts_with(&format!("channel 0: the model dropped {what}")));
        assert_eq!(rig.bytes(TARGET, 1), [COLD]);
    }
}

#[test]
fn a_render_condition_governs_clears_draws_launches_and_copies() {
    let modes = [(0, [7, 1], false), (1, [7, 0], true), (2, [7, 0], false), (2, [7, 1], true)];
    let pairs = [(3, [7, 0], true), (3, [7, 1], false), (4, [7, 0], false), (4, [8, 0], true)];
    for (mode, result, holds) in modes.into_iter().chain(pairs) {
        let mut rig = Rig::new();
        let (mut channel, mut other) = (rig.channel(0), rig.channel(1));
        rig.poke(DATA + 0x100, &[result[0], result[1], 1, 1, 7, 0, 2, 2]);
        let condition = [0, DATA as u32 + 0x100, mode];
        let push = (rig.prepare(&kernels::counted_loop(1, DATA)))
            .words(&target(R32, 256, [1, 1], [1; 4]).0)
            .set(THREE_D, 0x1550, &condition)
            .set(COMPUTE, 0x1550, &condition)
            .set(M2MF, 0x338, &condition);
        rig.execute(&mut channel, push);
        rig.execute(&mut other, Push::graph());
        let push = Push::default()
            .launch()
            .set(THREE_D, 0x19d0, &[RGBA])
            .set(THREE_D, 0x1614, &[0])
            .set(M2MF, 0x238, &halves(DATA + 4))
            .set(M2MF, 0x31c, &[4, 1])
            .set(M2MF, 0x300, &[0x10_0111, 1]);
        rig.execute(&mut channel, push);
        let done = [DATA, TARGET, DATA + 4].map(|address| rig.peek(address) == 1);
        assert_eq!((done, rig.gpu.counters().dropped), ([holds; 3], holds.into()), "{mode}");
        rig.execute(&mut channel, Push::default().set(COMPUTE, 0x1944, &[1]).launch());
        assert_eq!((rig.peek(DATA), rig.gpu.counters().errors), (1, 0));
    }
}

#[test]
fn a_count_of_32_bits_follows_the_querys_value_and_one_of_64_replaces_it() {
    let (samples, primitives, time) = (0x0100_f002, 0x0900_5002, 0x5002);
    for (flags, first) in [(samples, 9), (primitives, 0), (time, 9)] {
        let rig = run(Push::graph().set(THREE_D, 0x1b00, &[0, TARGET as u32, 9, flags]));
        assert_eq!([0, 4, 12].map(|offset| rig.peek(TARGET + offset)), [first, 0, 0]);
    }
}

#[test]
fn a_notifier_is_written_once_the_next_method_has_ended() {
    let mut rig = Rig::new();
    let mut channel = rig.channel(0);
    let setup = rig.prepare(&kernels::counted_loop(5000, DATA));
    rig.execute(&mut channel, setup.set(COMPUTE, 0x104, &[0, TARGET as u32, 0]));
    rig.submit(&mut channel, Push::default().launch());
    while rig.peek(DATA) == 0 {
        assert_eq!(rig.bytes(TARGET, 16), [COLD; 16]);
        rig.step();
    }
    rig.run();
    assert_eq!([4, 8, 12].map(|offset| rig.peek(TARGET + offset)), [0; 3]);
    assert!((1..=rig.bus.now).contains(&rig.peek(TARGET).into()));
}
