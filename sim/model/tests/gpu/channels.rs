//! Doorbells, semaphores, scheduling, preemption, and where a channel's state lives.

use gxen_model::{Activity, CONTEXT_BYTES};
use gxen_shader::kernels;

use crate::rig::*;

#[test]
fn userd_follows_a_ring_that_wraps() {
    let mut rig = Rig::new();
    let mut channel = rig.channel(5);
    for value in 1..100 {
        let entry = rig.stage(&channel, &Push::default().release(DATA, value));
        rig.submit_entry(&mut channel, entry);
        rig.run();
        let shown = [0x44, 0x88].map(|offset| rig.peek(channel.userd + offset));
        assert_eq!((rig.peek(DATA), shown), (value, [entry as u32 + 24, value % 64]));
    }
}

#[test]
fn put_is_read_at_a_doorbell_or_a_start_only() {
    let mut rig = Rig::new();
    let channel = rig.channel(0);
    let entry = rig.stage(&channel, &Push::default().release(DATA, 1));
    rig.poke64(channel.ring, entry);
    rig.poke(channel.userd + 0x8c, &[1]);
    assert_eq!((rig.run(), rig.peek(DATA)), (Activity::Idle, 0));
    rig.write(0x3004, 0x1f_0001);
    assert_eq!((rig.run(), rig.peek(DATA)), (Activity::Idle, 1));
}

#[test]
fn a_blocked_acquire_lets_others_run() {
    let mut rig = Rig::new();
    let (mut waiter, mut other) = (rig.channel(0), rig.channel(1));
    rig.submit(&mut waiter, Push::graph().semaphore(DATA, 5, 4).fence(DATA + 16, 1));
    assert_eq!((rig.run(), rig.peek(DATA + 16)), (Activity::Waiting, 0));
    rig.execute(&mut other, Push::graph().fence(DATA, 6));
    assert_eq!(rig.peek(DATA + 16), 1);
}

#[test]
fn channels_share_the_engine_by_timeslice() {
    let mut rig = Rig::new();
    for id in 0..3 {
        let mut channel = rig.channel(id);
        let setup = rig.prepare(&kernels::counted_loop(200, DATA + 0x100));
        let fence = DATA + 16 * u64::from(id);
        let push = (1..=60).fold(setup, |push, n| push.launch().release(fence, n));
        rig.submit(&mut channel, push);
    }
    while rig.gpu.counters().kernels < 90 {
        assert_eq!(rig.step().activity, Activity::Runnable);
    }
    for done in [0, 16, 32].map(|offset| rig.peek(DATA + offset)) {
        assert!((24..=36).contains(&done), "one channel ran {done} of 90 kernels");
    }
    assert!(rig.gpu.counters().context_switches < 30);
}

#[test]
fn a_dismissed_channel_finishes_its_kernel_and_keeps_the_rest() {
    let dismissals: [fn(&mut Rig); 2] = [|rig| rig.write(0x3014, 0), |rig| rig.commit(&[])];
    for dismiss in dismissals {
        let mut rig = Rig::new();
        let mut channel = rig.channel(2);
        let setup = rig.prepare(&kernels::counted_loop(1000, DATA));
        rig.submit(&mut channel, setup.launch().fence(DATA + 16, 1));
        rig.step();
        dismiss(&mut rig);
        rig.write(0x2634, 2);
        assert_eq!((rig.read(0x2634) >> 20, rig.read(0x2640)), (1, 1 << 28 | 2));
        rig.run();
        assert_eq!((rig.read(0x2634) >> 20, rig.read(0x2640)), (0, 0));
        assert_eq!((rig.peek(DATA), rig.peek(DATA + 16)), (1000, 0));
        rig.bind(&channel);
        rig.run();
        assert_eq!((rig.peek(DATA + 16), rig.gpu.counters().kernels), (1, 1));
    }
}

#[test]
fn a_channel_moves_to_other_memory_and_another_id_in_the_middle_of_a_method() {
    let mut rig = Rig::new();
    let mut old = rig.channel(0);
    let setup = rig.prepare(&kernels::counted_loop(9, DATA));
    rig.execute(&mut old, setup.header(1, COMPUTE, 0x368, 1));
    rig.write(0x2634, 0);
    assert_eq!(rig.read(0x2634) >> 20, 0);
    rig.write(0x3000, 0);

    let mut new = Channel { ring: old.ring, put: old.put, ..Channel::layout(9) };
    for (from, to, len) in [
        (old.instance, new.instance, 4096),
        (old.userd, new.userd, 4096),
        (old.context, new.context, CONTEXT_BYTES),
    ] {
        rig.duplicate(from, to, len);
        rig.gpu.poke_vram(from, &vec![0xff; len as usize]);
    }
    rig.poke64(new.instance + 0x08, new.userd);
    rig.poke64(new.instance + 0x210, new.context | 4);
    rig.reset_unit(12);
    rig.start_graph();
    rig.bind(&new);
    rig.execute(&mut new, Push::default().words(&[0x1000]));
    assert_eq!((rig.peek(DATA), &rig.bus.reports), (9, &vec![]));
}

#[test]
fn a_software_method_waits_for_the_driver() {
    let mut rig = Rig::new();
    let mut channel = rig.channel(6);
    rig.execute(&mut channel, Push::default().set(7, 0, &[0x1f_906e]).release(DATA, 1));
    let shown = [0x25a0, 0x4_0108, 0x4_00c0, 0x4_00c4, 0x4_0120].map(|at| rig.read(at));
    assert_eq!((shown, rig.peek(DATA)), ([1, 1 << 23, 1 << 31 | 7 << 16, 0x1f_906e, 6], 0));
    rig.write(0x4_0108, 1 << 23);
    rig.run();
    assert_eq!(rig.peek(DATA), 1);
}

#[test]
fn malformed_commands_raise_pbdma_errors() {
    let empty = Push::default;
    for (push, bit) in [
        (empty().words(&[6 << 29]), 18),
        (empty().set(0, 4, &[0]), 21),
        (empty().semaphore(DATA, 0, 3), 25),
    ] {
        let mut rig = Rig::new();
        let mut channel = rig.channel(0);
        rig.execute(&mut channel, push);
        assert_eq!(rig.read(0x4_0108), 1 << bit);
    }
}

#[test]
fn two_pushbuffer_faults_are_both_reported() {
    let mut rig = Rig::new();
    let mut channels = [rig.channel(0), rig.channel(1)];
    channels.iter_mut().for_each(|channel| rig.submit_entry(channel, HOLE | 1 << 42));
    for channel in channels {
        rig.run();
        assert_eq!(rig.take_fault(7), Some((channel.instance, HOLE, 2)));
    }
}
