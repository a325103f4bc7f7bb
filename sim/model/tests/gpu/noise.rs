//! Seeded random registers, memory and commands: the model must not panic, must keep its steps
//! bounded, and must do the same thing twice.

use gxen_model::{Bar, Counters};

use crate::rig::*;

/// Where registers with a meaning cluster, and how many follow.
const REGISTERS: [(u64, u64); 14] = [
    (0x100, 0x41),
    (0x1700, 8),
    (0x2100, 0x260),
    (0x3000, 8),
    (0x9100, 0xd0),
    (0x4_0000, 0x50),
    (0x8_8000, 0x40),
    (0x10_0c80, 0x10),
    (0x10_4000, 0x80),
    (0x40_0100, 0x200),
    (0x40_4480, 8),
    (0x40_9000, 0x310),
    (0x50_2608, 0x4000),
    (0x70_0000, 0x4_0000),
];

/// The same for methods, with their subchannels.
const METHODS: [(u32, u32, u64); 12] = [
    (0, 0x10, 5),
    (THREE_D, 0x114, 4),
    (THREE_D, 0x1b00, 4),
    (THREE_D, 0x2380, 6),
    (THREE_D, 0x3800, 4),
    (COMPUTE, 0x204, 20),
    (COMPUTE, 0x368, 1),
    (COMPUTE, 0x3ac, 3),
    (COMPUTE, 0x1694, 1),
    (M2MF, 0x238, 2),
    (M2MF, 0x300, 14),
    (COPY, 0x300, 17),
];

struct Noise(u64);

impl Noise {
    fn below(&mut self, bound: u64) -> u64 {
        self.0 = self.0.wrapping_mul(0x5851_f42d_4c95_7f2d).wrapping_add(1);
        (self.0 >> 24) % bound
    }

    fn pick<T: Copy>(&mut self, from: &[T]) -> T {
        from[self.below(from.len() as u64) as usize]
    }

    fn word(&mut self) -> u32 {
        let (any, small) = (self.below(1 << 32) as u32, self.below(40) as u32);
        self.pick(&[any, any, small, small, 0, 0, u32::MAX, 0x110, 0x111, DATA as u32 + small])
    }

    fn push(&mut self) -> Push {
        let start = Push(Push::graph().0.into_iter().chain(Push::copy().0).collect());
        let push = (0..40).fold(start, |push, _| {
            let (subchannel, first, count) = self.pick(&METHODS);
            push.set(subchannel, first + 4 * self.below(count) as u32, &[self.word()])
        });
        if self.below(8) == 0 { push.words(&[self.word(), self.word()]) } else { push }
    }
}

fn disturb(rig: &mut Rig, channel: &mut Channel, noise: &mut Noise) {
    match noise.below(8) {
        0 | 1 => {
            let (first, count) = noise.pick(&REGISTERS);
            let register = first + 4 * noise.below(count);
            rig.read(register);
            rig.write(register, noise.word());
        }
        2 => {
            let (bar, far) = (noise.pick(&Bar::ALL), noise.below(1 << 27));
            let offset = noise.pick(&[far, far, bar.bytes() - 3, u64::MAX - 2]);
            let mut data = vec![0; noise.below(20) as usize];
            rig.gpu.read(&mut rig.bus, bar, offset, &mut data);
            rig.gpu.write(&mut rig.bus, bar, offset, &data);
        }
        3 => {
            let places = [(channel.instance, 0x90), (channel.context, 2), (DIRECTORY, 4)];
            let (base, words) = noise.pick(&places);
            rig.poke(base + 4 * noise.below(words), &[noise.word()]);
        }
        _ => rig.submit(channel, noise.push()),
    }
}

/// Answers errors and faults, so that the noise gets further.
fn recover(rig: &mut Rig, channel: &Channel) {
    if rig.read(0x259c) != 0 {
        rig.write(0x200, !(1 << 12 | 1 << 6));
        rig.write(0x200, u32::MAX);
        rig.start_graph();
        rig.start_copy();
        rig.bind(channel);
    }
    for register in [0x259c, 0x262c, 0x4_0108, 0x4_4108, 0x10_4004, 0x40_0100, 0x40_0500] {
        rig.write(register, u32::MAX);
    }
}

fn run(seed: u64) -> Counters {
    let (mut rig, mut noise) = (Rig::new(), Noise(seed));
    let mut channels = [rig.channel(0), rig.channel(1)];
    for _ in 0..60 {
        let channel = &mut channels[noise.below(2) as usize];
        disturb(&mut rig, channel, &mut noise);
        for _ in 0..4 {
            assert!(rig.step().cost < 4 * BUDGET, "seed {seed}");
            recover(&mut rig, channel);
        }
    }
    *rig.gpu.counters()
}

#[test]
fn noise_is_survived() {
    let runs: Vec<_> = (0..100).map(run).collect();
    let total = |count: fn(&Counters) -> u64| runs.iter().map(count).sum::<u64>();
    assert!(total(|run| run.methods) > 10_000);
    assert!(total(|run| run.faults).min(total(|run| run.errors)) > 100);
    assert_eq!(run(7), runs[7]);
}
