//! PGRAPH: contexts, classes, macros, errors and recovery.

use gxen_model::{Activity, CONTEXT_BYTES, Target, Unit};
use gxen_shader::cuda::{self, at};
use gxen_shader::kernels::{self, Kernel};

use crate::rig::*;

/// Uploads macro 0.
fn with_macro(push: Push, code: &[u32]) -> Push {
    push.set(THREE_D, 0x11c, &[0, 0])
        .header(5, THREE_D, 0x114, 1 + code.len())
        .words(&[0])
        .words(code)
}

#[test]
fn nothing_runs_until_the_firmware_does() {
    let mut rig = Rig::new();
    rig.reset_unit(12);
    let mut channel = rig.channel(0);
    rig.write(0x40_0500, 0x1_0001);
    rig.write(0x40_9100, 2);
    rig.execute(&mut channel, Push::graph().fence(DATA, 1));
    assert_eq!((rig.read(0x40_9800), rig.peek(DATA)), (0, 0));
    rig.start_graph();
    rig.run();
    assert_eq!(rig.peek(DATA), 1);
}

#[test]
fn a_kernel_runs_in_bounded_steps_before_its_release() {
    let mut rig = Rig::new();
    let mut channel = rig.channel(1);
    let setup = rig.prepare(&kernels::counted_loop(5000, DATA));
    rig.submit(&mut channel, setup.launch().release(DATA + 16, 1));
    while rig.peek(DATA) == 0 {
        assert_eq!((rig.peek(DATA + 16), rig.gpu.activity()), (0, Activity::Runnable));
        assert!(rig.step().thread_instructions <= BUDGET + 32);
        assert!(rig.gpu.counters().thread_instructions < 6000 * kernels::LOOP_TURN_INSTRUCTIONS);
    }
    rig.run();
    assert_eq!((rig.peek(DATA), rig.peek(DATA + 16)), (5000, 1));
    assert_eq!((rig.read(0x2640), rig.read(0x40_0700)), (1, 0));
}

fn compute(methods: Vec<(u32, u32)>) -> Push {
    methods
        .into_iter()
        .fold(Push::graph(), |push, (method, data)| push.set(COMPUTE, method, &[data]))
}

#[test]
fn a_cuda_launch_needs_its_last_bank_and_its_high_local_memory() {
    let inputs = std::array::from_fn(|index| 1 << (index % 32) | index as u32);
    let launch = cuda::launch(DATA, (DATA + 0x2_0000, 0x2_0000), 9);
    let without_high_part =
        launch.iter().map(|&(at, data)| (at, if at == 0x208 { 0 } else { data }));
    for (methods, token, report) in [
        (launch.clone(), 9, None),
        ([&[(0x1694, 0x1100)], &launch[..]].concat(), 0, None),
        (without_high_part.collect(), 9, Some("local offset 0xfffc34 out of range")),
        // Without bank 0, the inputs are at address 0.
        ([&[(0x10f4, 0x100)], &launch[..]].concat(), 0, Some("fault")),
        (vec![(0x1694, 0x1201)], 9, Some("InvalidValue")),
    ] {
        let mut rig = Rig::new();
        let (mut channel, mut other) = (rig.channel(0), rig.channel(1));
        rig.poke(DATA + at::CODE, &cuda::code());
        rig.poke(DATA + at::INPUT, &inputs);
        rig.execute(&mut channel, compute(cuda::bind(DATA, 9)));
        rig.execute(&mut other, compute(cuda::bind(DATA + 0x1000, 0)));
        rig.execute(&mut channel, compute(methods));
        let results = (0..cuda::THREADS).map(|at| rig.peek(DATA + at::RESULT + 4 * u64::from(at)));
        assert_eq!(results.eq(cuda::results(&inputs, token)), report.is_none());
        match report {
            None => assert_eq!((rig.peek(DATA + at::FENCE), rig.bus.reports), (9, vec![])),
            Some(report) => assert!(rig.bus.reports[0].contains(report), "{:?}", rig.bus.reports),
        }
    }
}

#[test]
fn a_kernel_that_reads_a_texture_is_stopped_and_counted_as_dropped() {
    let mut rig = Rig::new();
    let mut channel = rig.channel(0);
    let code = 0x8000_0000_0000_1c06_u64.to_le_bytes().to_vec();
    let setup = rig.prepare(&Kernel { code, ..kernels::endless_loop() });
    rig.execute(&mut channel, setup.launch());
    assert_eq!((rig.gpu.counters().dropped, rig.gpu.counters().errors), (1, 1));
    assert!(rig.bus.reports[0].ends_with("at a texture instruction"), "{:?}", rig.bus.reports);
}

#[test]
fn a_context_that_is_not_from_the_golden_image_fails_to_load() {
    let mut rig = Rig::new();
    let mut channel = rig.channel(0);
    rig.poke(channel.context + 0x4000, &[1]);
    rig.execute(&mut channel, Push::graph().fence(DATA, 1));
    assert_eq!((rig.read(0x40_0100), rig.read(0x2640), rig.peek(DATA)), (1 << 19, 1 << 28, 0));
}

#[test]
fn a_context_that_the_first_release_saved_goes_on() {
    /// Its words that are not 0. A kernel is set up, and M2MF awaits a word for `DATA + 16`.
    #[rustfmt::skip]
    const IMAGE: [(u64, u32); 25] = [
        (0x100, 0x9097), (0x104, 0x90c0), (0x108, 0x9039), (0x160, 4), (0x200, 0x2e0_0800),
        (0x208, 0x100), (0x20c, 1), (0x2f0, 0x2e0_0800), (0x2f8, 0x100), (0x2fc, 1),
        (0x6138, 0x1_0001), (0x613c, 1), (0x62ac, 0x1_0020), (0x62b0, 1), (0x7458, 1),
        (0x750c, 0x2e0_0000), (0x7594, 0xf01), (0x8280, 0x100), (0x8288, 0x2e0_0800),
        (0xa93c, 0x300_0010), (0xaa00, 0x10_0111), (0xaa1c, 4), (0xaa20, 1),
        (0x1_8ff8, 0x4f35_596e), (0x1_8ffc, 0x9324_8a1e),
    ];
    let mut rig = Rig::new();
    let mut channel = rig.channel(0);
    rig.prepare(&kernels::counted_loop(3, DATA));
    assert_eq!((CONTEXT_BYTES, rig.read(0x40_9804)), (0x1_9000, 0x1_9000));
    rig.gpu.poke_vram(channel.context, &vec![0; CONTEXT_BYTES as usize]);
    IMAGE.iter().for_each(|&(offset, word)| rig.poke(channel.context + offset, &[word]));
    let push = Push::graph().set(M2MF, 0x304, &[7]).set(COMPUTE, 0x1694, &[0x1101]).launch();
    rig.execute(&mut channel, push);
    assert_eq!((rig.peek(DATA), rig.peek(DATA + 16), rig.gpu.counters().errors), (3, 7, 0));
}

#[test]
fn the_mmio_list_writes_any_register_once() {
    let mut rig = Rig::new();
    let mut channel = rig.channel(0);
    rig.map(HOLE, DATA + 0x1000, PRIVILEGED);
    rig.poke(DATA + 0x1000, &[0x40_800c, 0x1234, 0x1700, 0x77]);
    rig.poke(channel.context, &[2, (HOLE >> 8) as u32]);
    rig.gpu.set_observed(true);
    rig.execute(&mut channel, Push::graph());
    rig.write(0x2634, 0);
    rig.execute(&mut channel, Push::graph());
    assert_eq!(
        (rig.read(0x40_800c), rig.read(0x1700), rig.peek(channel.context)),
        (0x1234, 0x77, 0)
    );
    let listed = rig.bus.seen.iter().filter(|access| access.origin.unit == Unit::MmioList);
    assert_eq!(listed.filter(|access| matches!(access.target, Target::Register { .. })).count(), 2);
}

#[test]
fn m2mf_copies_lines_and_inline_data() {
    let mut rig = Rig::new();
    let mut channel = rig.channel(0);
    let push = Push::graph()
        .set(M2MF, 0x238, &halves(DATA))
        .set(M2MF, 0x31c, &[6, 1])
        .set(M2MF, 0x300, &[0x10_0111])
        .header(3, M2MF, 0x304, 2)
        .words(&[0x0403_0201, 0x0807_0605])
        .set(M2MF, 0x238, &halves(DATA + 8))
        .set(M2MF, 0x30c, &[0, DATA as u32, 3, 4, 2, 2])
        .set(M2MF, 0x300, &[0x10_0110]);
    rig.execute(&mut channel, push);
    assert_eq!(rig.bytes(DATA, 16), [1, 2, 3, 4, 5, 6, 0, 0, 1, 2, 0, 0, 4, 5, 0, 0]);
}

#[test]
fn a_macro_loops_and_waits_for_parameters_across_a_switch() {
    let code = [
        // Aim at the constant upload. Then, r1 times: fetch r2, and send r2 + r1.
        (0x2390 / 4) << 14 | 0x21,
        2 << 8 | 0x01,
        1 << 14 | 2 << 11 | 0x40,
        (-1_i32 << 14) as u32 | 1 << 11 | 1 << 8 | 0x11,
        // Branch back while r1 is not 0, or else exit after the delay slot.
        (-3_i32 << 14) as u32 | 1 << 11 | 0x97,
        0x11,
    ];
    let mut rig = Rig::new();
    let (mut channel, mut other) = (rig.channel(0), rig.channel(1));
    let push = with_macro(Push::graph(), &code).set(THREE_D, 0x2380, &[0x100, 0, DATA as u32, 0]);
    rig.execute(&mut channel, push.header(5, THREE_D, 0x3800, 4).words(&[3, 10]));
    rig.execute(&mut other, Push::graph());
    rig.execute(&mut channel, Push::default().words(&[20, 30]).fence(DATA + 12, 1));
    assert_eq!([0, 4, 8, 12].map(|offset| rig.peek(DATA + offset)), [13, 22, 31, 1]);
}

#[test]
fn a_reset_ends_endless_work_and_spares_saved_contexts() {
    let endless: [fn(&mut Rig) -> Push; 2] = [
        |rig| rig.prepare(&kernels::endless_loop()).launch(),
        |_| with_macro(Push::graph(), &[0x27]).set(THREE_D, 0x3800, &[0]),
    ];
    for make in endless {
        let mut rig = Rig::new();
        let (mut healthy, mut guilty) = (rig.channel(0), rig.channel(1));
        let setup = rig.prepare(&kernels::counted_loop(3, DATA));
        rig.execute(&mut healthy, setup);
        let push = make(&mut rig);
        rig.submit(&mut guilty, push);
        rig.step();
        rig.submit(&mut healthy, Push::default().launch());
        rig.write(0x2634, 1);
        assert_eq!(rig.run(), Activity::Runnable);
        assert_eq!(
            [0x2634, 0x2640, 0x40_0700].map(|at| rig.read(at)),
            [1 << 20 | 1, 1 << 28 | 1, 1]
        );
        rig.reset_unit(12);
        assert_eq!((rig.read(0x2634) >> 20, rig.gpu.counters().graph_resets), (0, 1));
        rig.start_graph();
        assert_eq!((rig.run(), rig.peek(DATA)), (Activity::Idle, 3));
    }
}

#[test]
fn an_mmu_fault_holds_the_engine_until_recovery() {
    let mut rig = Rig::new();
    let (mut guilty, mut healthy) = (rig.channel(4), rig.channel(5));
    let setup = rig.prepare(&kernels::fill(HOLE, 1, 32));
    rig.execute(&mut guilty, setup.launch().release(DATA + 16, 1));
    rig.execute(&mut healthy, Push::graph().fence(DATA, 1));
    assert_eq!(rig.take_fault(0), Some((guilty.instance, HOLE, 0x82)));
    assert_eq!(rig.read(0x2640), 1 << 28 | 4);
    rig.reset_unit(12);
    rig.start_graph();
    assert_eq!((rig.run(), rig.peek(DATA)), (Activity::Idle, 0));
    let faulted = rig.read(0x262c);
    rig.write(0x262c, faulted);
    rig.run();
    assert_eq!((rig.peek(DATA), rig.peek(DATA + 16)), (1, 0));
}

#[test]
fn an_error_halts_the_engine_until_it_is_resumed() {
    type Make = fn(&mut Rig) -> Push;
    let cases: [(Make, u32, u64, u32); 7] = [
        (|_| Push::graph().set(THREE_D, 0x2300, &[9]), 19, 0x40_9814, 3),
        (|_| Push::graph().set(COMPUTE, 0x500, &[9]), 19, 0x40_9808, 0x90c0),
        (|_| Push::graph().set(3, 0, &[0x1234]), 5, 0x40_0708, 0x1234),
        (|_| Push::graph().launch(), 20, 0x40_0704, 1 << 16 | 0x368),
        (|_| Push::graph().set(M2MF, 0x304, &[0]), 21, 0x40_4600, 1),
        (|_| Push::graph().set(THREE_D, 0x3804, &[0]), 21, 0x40_4490, 2),
        (
            |rig| rig.prepare(&Kernel { code: vec![0xff; 8], ..kernels::endless_loop() }).launch(),
            21,
            0x50_4648,
            9,
        ),
    ];
    for (make, cause, register, detail) in cases {
        let mut rig = Rig::new();
        let mut channel = rig.channel(0);
        let push = make(&mut rig).fence(DATA, 1);
        rig.execute(&mut channel, push);
        assert_eq!((rig.read(0x40_0100), rig.read(register)), (1 << cause, detail));
        assert_eq!(rig.read(0x40_9b00), 1 << 31 | (channel.instance >> 12) as u32);
        assert_eq!((rig.peek(DATA), rig.bus.interrupts), (0, 1));
        rig.write(0x40_0100, 1 << cause);
        rig.write(0x40_0500, 0x1_0001);
        rig.run();
        assert_eq!(rig.peek(DATA), 1);
    }
}
