//! The MMU, the windows, DMA and the observer.

use gxen_model::{Bar, Origin, Target, Unit};

use crate::rig::*;

const BAR_INSTANCE: u64 = 0x38_0000;

/// BAR3 shows the channels' address space.
fn paged() -> Rig {
    let mut rig = Rig::new();
    rig.poke64(BAR_INSTANCE + 0x200, DIRECTORY);
    rig.poke64(BAR_INSTANCE + 0x208, HOLE - 1);
    rig.write(0x1714, 1 << 31 | (BAR_INSTANCE >> 12) as u32);
    rig
}

fn bar3(rig: &mut Rig, offset: u64) -> u32 {
    rig.gpu.read32(&mut rig.bus, Bar::Bar3, offset)
}

#[test]
fn pramin_and_unpaged_bars_show_vram() {
    let mut rig = Rig::cold();
    rig.write(0x1700, (DATA >> 16) as u32);
    rig.gpu.write(&mut rig.bus, Bar::Bar0, 0x70_0ffe, &[1, 2, 3, 4]);
    assert_eq!(bar3(&mut rig, DATA + 0xffe), 0x0403_0201);
    assert_eq!(bar3(&mut rig, Bar::Bar3.bytes()), u32::MAX);
}

#[test]
fn a_translation_is_stale_until_its_directory_is_flushed() {
    let mut rig = paged();
    rig.poke(DATA, &[1]);
    rig.poke(DATA + 0x1000, &[2]);
    rig.map(0, DATA, 0);
    assert_eq!(bar3(&mut rig, 0), 1);
    rig.map(0, DATA + 0x1000, 0);
    rig.flush(DIRECTORY + 0x1000, 0);
    assert_eq!(bar3(&mut rig, 0), 1);
    rig.flush(DIRECTORY, 0);
    assert_eq!(bar3(&mut rig, 0), 2);
}

#[test]
fn a_flush_of_the_bars_leaves_channels_stale() {
    let mut rig = Rig::new();
    let mut channel = rig.channel(0);
    rig.map(HOLE, DATA, 0);
    rig.execute(&mut channel, Push::default().release(HOLE, 1));
    rig.map(HOLE, DATA + 0x1000, 0);
    rig.flush(DIRECTORY, 4);
    rig.execute(&mut channel, Push::default().release(HOLE, 2));
    assert_eq!(rig.peek(DATA), 2);
}

#[test]
fn a_bar_fault_is_reported_and_passes() {
    let mut rig = paged();
    assert_eq!(bar3(&mut rig, 0x5000), u32::MAX);
    assert_eq!((rig.take_fault(5), rig.bus.interrupts), (Some((BAR_INSTANCE, 0x5000, 2)), 1));
    assert_eq!(bar3(&mut rig, DATA), 0);
}

#[test]
fn each_fault_has_its_reason() {
    type Setup = fn(&mut Rig, &Channel);
    let cases: [(u64, u32, Setup); 7] = [
        (1 << 27, 0, |_, _| {}),
        (HOLE, 1, |rig, _| rig.poke(DIRECTORY, &[rig.peek(DIRECTORY) | 1 << 2])),
        (HOLE, 2, |_, _| {}),
        (HOLE, 3, |rig, channel| rig.poke64(channel.instance + 0x208, HOLE - 1)),
        (HOLE, 5, |rig, _| rig.map(HOLE, DATA, PRIVILEGED)),
        (HOLE, 6, |rig, _| rig.map(HOLE, DATA, READ_ONLY)),
        (HOLE, 0xc, |rig, _| rig.map(HOLE, DATA, 0x06 << 36)),
    ];
    for (address, reason, setup) in cases {
        let mut rig = Rig::new();
        let mut channel = rig.channel(0);
        setup(&mut rig, &channel);
        rig.execute(&mut channel, Push::default().release(address, 1).release(DATA, 1));
        assert_eq!(rig.take_fault(7), Some((channel.instance, address, 0x80 | reason)));
        rig.run();
        assert_eq!(rig.peek(DATA), 0, "the channel went on after fault {reason}");
    }
}

#[test]
fn a_privileged_entry_opens_privileged_pages() {
    let mut rig = Rig::new();
    let mut channel = rig.channel(0);
    rig.map(HOLE, DATA, PRIVILEGED);
    let entry = rig.stage(&channel, &Push::graph().fence(HOLE, 1));
    rig.submit_entry(&mut channel, entry | 1 << 40);
    rig.execute(&mut channel, Push::default().fence(HOLE, 2));
    assert_eq!((rig.peek(DATA), rig.take_fault(0)), (1, Some((channel.instance, HOLE, 0x85))));
}

#[test]
fn tables_rings_pushbuffers_and_semaphores_work_in_system_memory() {
    let mut rig = Rig::new();
    let mut channel = rig.channel(0);
    let base: u64 = 1 << 27;
    let push = Push::default().release(base + 0x800, 7);
    let words: Vec<u8> = push.0.iter().flat_map(|word| word.to_le_bytes()).collect();
    let entry = (base + 0x100) | (push.0.len() as u64) << 42;
    for (at, bytes) in [
        (0x1008, &((0x2000_u64 >> 8 | 2) << 32).to_le_bytes()[..]),
        (0x2000, &(0x3000 >> 8 | SYSTEM | 1).to_le_bytes()),
        (0x3000, &entry.to_le_bytes()),
        (0x3100, &words),
    ] {
        rig.bus.ram[at..][..bytes.len()].copy_from_slice(bytes);
    }
    rig.poke64(channel.instance + 0x200, 0x1000 | 2);
    rig.poke64(channel.instance + 0x48, base | 4 << 48);
    rig.submit_entry(&mut channel, 0);
    rig.run();
    assert_eq!(rig.bus.ram[0x3800], 7);
}

#[test]
fn refused_dma_is_counted_and_does_not_fault() {
    let mut rig = paged();
    rig.map(0, RAM_BYTES, SYSTEM);
    rig.map(0x1000, 0, SYSTEM);
    assert_eq!((bar3(&mut rig, 0), bar3(&mut rig, 0x1000)), (u32::MAX, 0));
    rig.gpu.write_config(&mut rig.bus, 4, &[2]);
    assert_eq!(bar3(&mut rig, 0x1000), u32::MAX, "bus mastering is off");
    assert_eq!((rig.gpu.counters().dma_refused, rig.gpu.counters().faults), (2, 0));
}

#[test]
fn the_observer_sees_who_made_each_access() {
    let mut rig = Rig::new();
    let mut channel = rig.channel(3);
    assert!(rig.bus.seen.is_empty());
    rig.gpu.set_observed(true);
    rig.execute(&mut channel, Push::graph().fence(DATA, 1));
    let units_at = |address| -> Vec<Origin> {
        let there = rig.bus.seen.iter().filter(|access| access.target == Target::Vram(address));
        there.map(|access| access.origin).collect()
    };
    let origin = |unit| Origin { unit, channel: Some(3), instance: Some(channel.instance) };
    assert_eq!(units_at(DATA), [origin(Unit::Graph)]);
    assert_eq!(units_at(channel.ring), [origin(Unit::Gpfifo)]);
    assert_eq!(units_at(channel.context), [origin(Unit::ContextSwitch)]);
    assert_eq!(units_at(DIRECTORY)[0], origin(Unit::PageWalk));
    assert_eq!(units_at(channel.userd + 0x8c)[0].unit, Unit::Bar1 { offset: channel.userd + 0x8c });
}
