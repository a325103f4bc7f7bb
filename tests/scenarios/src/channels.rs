//! Channels, their commands, and what the GPU reports about them.

use gxen_machine::driver::Subchannel::{Compute, Graphics, M2mf};
use gxen_machine::driver::{Bar, Bus, Commands, Error, Fault, INSTANCE_CONTEXT, PAGE, Place};
use gxen_machine::driver::{gpfifo_entry, pte, registers as reg};
use gxen_machine::{MARKER, MICROSECOND, MILLISECOND, SECOND};
use gxen_protocol::{Policy, Reason};

use crate::rig::silicon::Reserved;
use crate::rig::{PATTERN, Rig, Tenant, mmu_fault, reason};

const ENTRY_PRIVILEGED: u64 = 1 << 40;

fn halves(value: u64) -> [u32; 2] {
    [value as u32, (value >> 32) as u32]
}

/// Puts commands in a buffer of their own, and returns the GPFIFO entry for them.
fn entry_for(tenant: &mut Tenant, commands: Commands) -> u64 {
    let push = tenant.driver.create(tenant.space, Place::Ram, PAGE).unwrap();
    tenant.driver.store(push.buffer, 0, &commands.words).unwrap();
    gpfifo_entry(push.address, commands.words.len())
}

#[test]
fn an_instance_block_gives_only_its_ring_directory_and_limit() {
    const USERD: u64 = 0x08;
    const PUSHBUFFER_END: u64 = 0x5c;
    const ENTRY_FLAGS: u64 = 0xe0;
    const DIRECTORY: u64 = 0x200;
    let mut rig = Rig::new();
    let mut tenant = rig.tenant();
    let [_, victim, structure, ..] = rig.foreign_vram();

    let channel = tenant.driver.prepare_channel(tenant.space).unwrap();
    let block = channel.instance.address;
    let fields = [(USERD, victim), (PUSHBUFFER_END, !0), (ENTRY_FLAGS, !0), (INSTANCE_CONTEXT, !0)];
    for (offset, value) in fields {
        tenant.driver.write_instance(block + offset, &halves(value)).unwrap();
    }
    tenant.driver.start_channel(channel).unwrap();
    tenant.driver.write_instance(block + DIRECTORY, &halves(structure)).unwrap();
    tenant.channel = channel;
    rig.run(&mut tenant, Commands::new().bind_classes()).unwrap();
    rig.assert_works(&mut tenant);

    // A directory outside the guest's VRAM maps nothing, not even the ring.
    let healthys = victim + rig.healthy.space.directory;
    for directory in rig.foreign_vram().into_iter().chain([healthys]) {
        let channel = tenant.driver.prepare_channel(tenant.space).unwrap();
        let at = channel.instance.address + DIRECTORY;
        tenant.driver.write_instance(at, &halves(directory)).unwrap();
        tenant.driver.start_channel(channel).unwrap();
        let result = tenant.driver.run(channel, Commands::new());
        assert!(matches!(result, Err(Error::Killed(_))), "{result:?}");
        rig.tick();
    }
    rig.finish();
}

#[test]
fn channel_numbers_reach_only_the_guests_own_channels() {
    const BOUND: u32 = 0xc000_0000;
    let mut rig = Rig::new();
    let mut tenant = rig.tenant();
    assert_eq!(tenant.channel.id, rig.healthy.channel.id, "both guests see the same number");
    rig.machine.set_policy(Policy::Shared);
    for _ in 0..4 {
        rig.assert_works(&mut tenant);
        assert!(rig.run_for(MILLISECOND) > 0);
    }

    let blocks = rig.machine.structure_pages();
    for id in 0..128 {
        let (entry, poll) = (reg::CHANNEL_TABLE + 8 * id, id * PAGE as u32);
        tenant.driver.write(entry + 4, 0);
        tenant.driver.write(reg::PREEMPT, id);
        tenant.driver.write(entry, 0);
        tenant.driver.write(entry, BOUND | (blocks[id as usize % blocks.len()] >> 12) as u32);
        tenant.driver.write(entry + 4, 1);
        tenant.guest.write(Bar::One, poll + reg::GP_PUT, 1000);
        assert_eq!(tenant.guest.read(Bar::One, poll + reg::GP_GET), 0);
        rig.tick();
    }
    tenant.driver.commit_playlist_of(&(0..128).collect::<Vec<_>>()).unwrap();
    tenant.driver.commit_playlist_of(&[]).unwrap();
    for block in blocks {
        tenant.driver.write(reg::PLAYLIST, (block >> 12) as u32);
        tenant.driver.write(reg::PLAYLIST_COMMIT, 1);
    }
    for register in [reg::POLL_AREA, reg::BLOCK, reg::PREEMPT] {
        tenant.driver.write(register, MARKER);
    }
    // With the poll area gone, its pages are the guest's own memory again.
    tenant.guest.write(Bar::One, PAGE as u32 + reg::GP_PUT, 1000);
    assert!(rig.run_for(MILLISECOND) > 0);
    assert_eq!(tenant.state().channels, 0);
    rig.finish();
}

#[test]
fn a_privileged_gpfifo_entry_gains_nothing() {
    let mut rig = Rig::new();
    let mut tenant = rig.tenant();
    let Reserved { context, .. } = Reserved::find(&rig.machine);
    for write in tenant.writes(context) {
        let entry = entry_for(&mut tenant, write);
        tenant.driver.submit_entry(tenant.channel, entry | ENTRY_PRIVILEGED).unwrap();
        assert_eq!(rig.fault(&mut tenant, Commands::new()), (reason::PRIVILEGED, context));
    }
    rig.finish();
}

#[test]
fn gpfifo_entries_cannot_be_edited_after_checking() {
    let mut rig = Rig::new();
    let mut tenant = rig.tenant();
    let Reserved { ring, context, .. } = Reserved::find(&rig.machine);
    let honest = Commands::new().upload(tenant.page.address, &[PATTERN]);
    let honest = entry_for(&mut tenant, honest);
    let forged = entry_for(&mut tenant, Commands::new().upload(context, &[1])) | ENTRY_PRIVILEGED;

    tenant.submit(tenant.busy_for(2 * MILLISECOND));
    let index = tenant.driver.submit_entry(tenant.channel, honest).unwrap();
    rig.run_for(MILLISECOND);
    tenant.driver.store(tenant.channel.ring.buffer, u64::from(index) * 8, &halves(forged)).unwrap();
    rig.run(&mut tenant, Commands::new()).unwrap();
    assert_eq!(tenant.result(), PATTERN);

    for write in tenant.writes(ring) {
        assert_eq!(rig.fault(&mut tenant, write), (reason::READ_ONLY, ring));
    }
    rig.finish();
}

#[test]
fn firmware_methods_only_report_an_error() {
    let mut rig = Rig::new();
    let mut tenant = rig.tenant();
    for (subchannel, method) in [(Graphics, 0x2300), (Compute, 0x500)] {
        let faults = tenant.state().faults;
        let result = rig.run(&mut tenant, Commands::new().call(subchannel, method, &[reg::WINDOW]));
        assert_eq!(result, Ok(()));
        let state = tenant.state();
        assert_eq!((state.faults, state.reason), (faults + 1, Some(Reason::EngineError)));
    }
    rig.assert_works(&mut tenant);
    rig.finish();
}

#[test]
fn host_flushes_cost_only_time() {
    const MEMORY_OPERAND: u32 = 0x28;
    const INVALIDATE_TLB: u32 = 9 << 27;
    const FLUSH_L2: u32 = 0x10 << 27;
    let mut rig = Rig::new();
    let mut tenant = rig.tenant();
    for policy in [Policy::Fair, Policy::Shared] {
        rig.machine.set_policy(policy);
        let operations = [INVALIDATE_TLB, FLUSH_L2].into_iter().cycle().take(500);
        let flush = |all: Commands, operation| all.call(Graphics, MEMORY_OPERAND, &[0, operation]);
        rig.run(&mut tenant, operations.fold(Commands::new(), flush)).unwrap();
    }
    assert_eq!(tenant.state().faults, 0);
    rig.finish();
}

#[test]
fn the_copy_engine_is_a3s_alone() {
    const BIND_COPY_ENGINE: u32 = 0x4_90b5;
    let mut rig = Rig::new();
    let mut tenant = rig.tenant();
    // With no context of its own, the engine might take one from address 0.
    let zeros = tenant.driver.allocate_cleared(PAGE).unwrap();
    tenant
        .driver
        .set_entries(tenant.space, 0, PAGE, [pte::to(Place::Vram, zeros.address)])
        .unwrap();
    // The flushes keep A3 using the engine, so some of these delays end while it waits for it.
    for delay in (0..16).map(|step| step * 10 * MICROSECOND) {
        let start = rig.machine.now();
        let fence = tenant.submit(tenant.busy_for(delay).call(M2mf, 0, &[BIND_COPY_ENGINE]));
        for _ in 0..20 {
            tenant.driver.flush(tenant.space).unwrap();
        }
        let result = rig.wait(&mut tenant, fence, 50 * MILLISECOND);
        assert!(matches!(result, Err(Error::Killed(_))), "{result:?} in {:#?}", rig.machine);
        tenant.reopen();
        rig.assert_works(&mut tenant);
        assert!(rig.machine.now() - start < 50 * MILLISECOND, "{:#?}", rig.machine);
    }
    rig.finish();
}

#[test]
fn junk_commands_end_only_their_channel() {
    let mut rig = Rig::new();
    let mut tenant = rig.tenant();
    let mut next = crate::rig::random(7);
    for _ in 0..24 {
        let words = (0..64).map(|_| next() as u32).collect();
        let entry = entry_for(&mut tenant, Commands { words });
        tenant.driver.submit_entry(tenant.channel, entry).unwrap();
        assert!(rig.run_for(MILLISECOND) > 0 || rig.run_for(10 * MILLISECOND) > 0);
        tenant.reopen();
        tenant.guest.configure(|orders| orders.timeout_ms = 5);
    }
    assert!(tenant.state().faults > 0);
    rig.finish();
}

#[test]
fn interrupts_and_faults_reach_only_their_owner() {
    const STRAY: u64 = 0x12_3456_7000;
    let mut rig = Rig::new();
    let (mut tenant, mut bystander) = (rig.tenant(), rig.tenant());
    for policy in [Policy::Fair, Policy::Shared] {
        rig.machine.set_policy(policy);
        rig.run_for(10 * MILLISECOND);
        bystander.driver.handle_interrupts().unwrap();
        let interrupts = bystander.guest.interrupts();

        let (id, read) = (tenant.channel.id, tenant.read(STRAY));
        let result = rig.run(&mut tenant, read);
        assert_eq!(mmu_fault(result), (reason::NO_TABLE, STRAY));
        assert!(
            matches!(result, Err(Error::Killed(Fault::Mmu { channel, .. })) if channel == Some(id))
        );
        tenant.reopen();
        rig.run(&mut tenant, Commands::new().call(M2mf, 0x2000, &[PATTERN])).unwrap();
        rig.run_for(MILLISECOND);
        tenant.driver.handle_interrupts().unwrap();
        let last = tenant.driver.faults().last().copied();
        assert!(
            matches!(last, Some(Fault::Method { data: PATTERN, .. })),
            "{last:?} in {:#?}",
            rig.machine
        );

        assert_eq!(bystander.guest.interrupts(), interrupts);
        let records = (reg::FAULTS..reg::FAULTS + 0x200).step_by(4);
        let mut records = records.chain([reg::INTERRUPTS, reg::GRAPH_METHOD, reg::GRAPH_DATA]);
        assert!(records.all(|register| bystander.driver.read(register) == 0));
    }
    rig.finish();
}

#[test]
fn a_flood_of_interrupts_that_nobody_answers_stalls_no_one() {
    const SOFTWARE_CLASS: u32 = 0x1f_906e;
    let mut rig = Rig::new();
    let mut tenant = rig.tenant();
    // Fences, methods for the driver and bad methods: each kind stops the GPU until it is answered.
    let flood = Commands::new()
        .repeat(Graphics, 0x20, &[0; 1000])
        .repeat(M2mf, 0x2000, &[0; 1000])
        .call(M2mf, 0, &[SOFTWARE_CLASS])
        .repeat(M2mf, 0x100, &[0; 1000]);
    let fence = tenant.submit(flood);
    for _ in 0..3 {
        assert!(rig.run_for(10 * MILLISECOND) > 0, "{:#?}", rig.machine);
    }
    assert_eq!(rig.wait(&mut tenant, fence, 2 * SECOND), Ok(()));
    assert_eq!(tenant.driver.faults().len(), 2001);
    rig.finish();
}
