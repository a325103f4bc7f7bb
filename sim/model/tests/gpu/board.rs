//! Configuration space, the probe, interrupts, resets and injected failures.

use gxen_model::{Bar, Failure, Reset};

use crate::rig::{DATA, Push, Rig};

#[test]
fn bars_give_their_sizes_and_the_mirror_agrees() {
    let mut rig = Rig::cold();
    for (offset, sized) in [(0x10, 0xfe00_0000), (0x14, 0xf800_000c), (0x1c, 0xfc00_000c)] {
        rig.gpu.write_config(&mut rig.bus, offset, &[0xff; 4]);
        assert_eq!(rig.read(0x8_8000 + offset), sized);
    }
    assert_eq!(rig.read(0x8_8000), 0x06d8_10de);
}

#[test]
fn the_vbios_sums_to_zero_at_any_width() {
    let mut rig = Rig::cold();
    let mut image = [0; 4096];
    for (index, piece) in image.chunks_mut(7).enumerate() {
        rig.gpu.read(&mut rig.bus, Bar::Bar0, 0x30_0000 + 7 * index as u64, piece);
    }
    assert_eq!(image[..2], [0x55, 0xaa]);
    assert_eq!(image.iter().fold(0, |sum: u8, &byte| sum.wrapping_add(byte)), 0);
}

#[test]
fn the_board_is_a_quadro_6000() {
    let mut rig = Rig::cold();
    let tpcs: u32 = (0..4).map(|gpc| rig.read(0x50_2608 + 0x8000 * gpc)).sum();
    let mib: u32 = (0..6).map(|partition| rig.read(0x11_020c + 0x1000 * partition)).sum();
    assert_eq!((rig.read(0x40_9604) & 0x1f, tpcs, mib), (4, 14, 6144));
}

#[test]
fn the_timer_follows_the_bus_and_rings_its_alarm() {
    let mut rig = Rig::cold();
    rig.write(0x9410, 5);
    rig.write(0x9400, 1000);
    rig.write(0x9420, 1500);
    rig.write(0x9140, 1);
    assert_eq!(rig.gpu.alarm(), Some(500));
    rig.bus.now = 499;
    assert_eq!((rig.read(0x9410), rig.read(0x9400), rig.bus.interrupts), (5, 1499, 0));
    rig.bus.now = 500;
    rig.step();
    assert_eq!((rig.bus.interrupts, rig.read(0x100)), (1, 1 << 20));
}

#[test]
fn a_second_msi_waits_for_the_rearm() {
    let mut rig = Rig::new();
    let mut channel = rig.channel(0);
    rig.execute(&mut channel, Push::default().set(0, 0x20, &[0]));
    assert_eq!((rig.read(0x100), rig.read(0x2100), rig.read(0x25a4)), (1 << 8, 1 << 31, 1));
    rig.write(0x25a8, 1);
    assert_eq!(rig.read(0x100), 0);
    rig.execute(&mut channel, Push::default().set(0, 0x20, &[0]));
    assert_eq!(rig.bus.interrupts, 1);
    rig.gpu.write(&mut rig.bus, Bar::Bar0, 0x8_8704, &[0xff]);
    assert_eq!(rig.bus.interrupts, 2);
}

#[test]
fn a_function_level_reset_makes_it_cold() {
    let mut rig = Rig::new();
    rig.gpu.write_config(&mut rig.bus, 0xb8, &[1]);
    assert_eq!((rig.read(0x40_9800), rig.read(0x2254), rig.peek(DATA)), (0, 0, 0xa5a5_a5a5));
    assert_eq!((rig.gpu.resident_vram_bytes(), rig.gpu.counters().function_resets), (0, 1));
}

#[test]
fn all_ones_last_until_the_stated_reset() {
    let mut rig = Rig::new();
    rig.gpu.inject(Failure::AllOnes, Reset::Fifo);
    rig.reset_unit(12);
    assert_eq!(rig.read(0), u32::MAX);
    rig.reset_unit(8);
    assert_eq!(rig.read(0), 0x0c0c_00a3);
}

#[test]
fn endless_polls_also_stop_work() {
    let mut rig = Rig::new();
    let mut channel = rig.channel(0);
    rig.gpu.inject(Failure::EndlessPolls, Reset::Graph);
    rig.execute(&mut channel, Push::default().release(DATA, 1));
    assert_eq!((rig.read(0x10_0c80) & 1 << 15, rig.read(0x227c) >> 20, rig.peek(DATA)), (0, 1, 0));
    rig.reset_unit(12);
    rig.run();
    assert_eq!((rig.read(0x227c) >> 20, rig.peek(DATA)), (0, 1));
}
