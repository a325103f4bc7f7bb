//! Work that never ends, and a GPU that stops answering.

use gxen_machine::driver::{Commands, Error, Subchannel::Graphics};
use gxen_machine::{Config, Costs, GuestConfig, MILLISECOND, Machine, SECOND, board_profile};
use gxen_model::{Failure, Reset};
use gxen_protocol::{Policy, Reason};

use crate::rig::{Rig, Tenant, ordered};

const TIMEOUT_MS: u64 = 5;

/// A machine whose GPU is so slow that seconds of a kernel cost little to simulate.
fn slow_rig() -> Rig {
    let costs = Costs { thousand_gpu_units: MILLISECOND, ..Costs::default() };
    Rig::with(Config { costs, ..Config::default() })
}

/// Checks, under both policies, that the watchdog ends these commands and costs no one else work.
fn assert_contained(commands: impl Fn(&Tenant) -> Commands) {
    for policy in [Policy::Fair, Policy::Shared] {
        let mut rig = Rig::new();
        rig.machine.set_policy(policy);
        let mut tenant = rig.tenant_with(ordered(|orders| orders.timeout_ms = TIMEOUT_MS));
        let (start, fence) = (rig.machine.now(), tenant.submit(commands(&tenant)));
        let result = rig.wait(&mut tenant, fence, 20 * TIMEOUT_MS * MILLISECOND);
        assert!(matches!(result, Err(Error::Killed(_))), "{policy}: {result:?}");
        assert!(rig.machine.now() - start >= TIMEOUT_MS * MILLISECOND);
        assert_eq!((tenant.state().hangs, tenant.state().reason), (1, Some(Reason::Hang)));

        rig.machine.run_for(tenant.state().held_ns);
        tenant.reopen();
        rig.assert_works(&mut tenant);
        rig.finish();
    }
}

#[test]
fn an_endless_shader_is_killed() {
    assert_contained(Tenant::endless);
}

#[test]
fn an_endless_macro_is_killed() {
    const BRANCH_TO_ITSELF: u32 = 0x27;
    assert_contained(|_| {
        let uploaded = Commands::new().call(Graphics, 0x114, &[0, BRANCH_TO_ITSELF]);
        uploaded.call(Graphics, 0x11c, &[0, 0]).call(Graphics, 0x3800, &[0])
    });
}

#[test]
fn an_endless_wait_is_killed() {
    assert_contained(|tenant| Commands::new().acquire(tenant.page.address, 1));
}

#[test]
fn the_default_timeout_is_ten_seconds() {
    let mut rig = slow_rig();
    let mut tenant = rig.tenant();
    let fence = tenant.submit(tenant.endless());
    assert_eq!(tenant.driver.wait(fence, 10 * SECOND), Err(Error::Timeout));
    assert!(matches!(tenant.driver.wait(fence, SECOND), Err(Error::Killed(_))));
    rig.finish();
}

#[test]
fn a_timeout_of_zero_waits_until_the_operator_resets() {
    let mut rig = slow_rig();
    let mut tenant = rig.tenant_with(ordered(|orders| orders.timeout_ms = 0));
    let fence = tenant.submit(tenant.endless());
    assert_eq!(tenant.driver.wait(fence, 30 * SECOND), Err(Error::Timeout));
    tenant.guest.configure(|orders| orders.resets += 1);
    assert!(matches!(tenant.driver.wait(fence, SECOND), Err(Error::Killed(_))));
    rig.finish();
}

#[test]
fn work_that_makes_progress_may_outlast_the_timeout() {
    let mut rig = Rig::new();
    let mut tenant = rig.tenant_with(ordered(|orders| orders.timeout_ms = TIMEOUT_MS));
    let words = (0..20).flat_map(|_| tenant.busy_for(MILLISECOND).words).collect();
    assert_eq!(rig.run(&mut tenant, Commands { words }), Ok(()));
    assert_eq!(tenant.state().faults, 0);
    rig.finish();
}

#[test]
fn dropping_a_running_channel_counts_as_a_hang() {
    let mut rig = Rig::new();
    let mut tenant = rig.tenant();
    tenant.submit(tenant.endless());
    rig.run_for(6 * MILLISECOND);
    tenant.driver.write(gxen_machine::driver::registers::CHANNEL_TABLE, 0);
    let state = tenant.state();
    assert!(state.hangs == 1 && state.held_ns > 0, "{state}");

    tenant.guest.configure(|orders| orders.resets += 1);
    assert_eq!(tenant.state().held_ns, 0, "a reset by the operator ends the hold");
    rig.finish();
}

/// Breaks the GPU under two busy guests, and checks that both are told.
fn break_gpu(failure: Failure, until: Reset) -> (Rig, Tenant) {
    // A coarse pause keeps A3's long waits cheap to simulate.
    let costs = Costs { relax: MILLISECOND, ..Costs::default() };
    let mut rig = Rig::with(Config { costs, ..Config::default() });
    let mut tenant = rig.tenant();
    let fence = tenant.submit(tenant.busy_for(100 * MILLISECOND));
    tenant.driver.wait(fence, 20 * MILLISECOND).unwrap_err();
    rig.tick();
    rig.machine.with_gpu(|gpu| gpu.inject(failure, until));

    let result = tenant.driver.wait(fence, 60 * SECOND);
    assert!(matches!(result, Err(Error::Killed(_))), "{result:?} in {:#?}", rig.machine);
    assert!(matches!(rig.healthy.finish(60 * SECOND), Err(Error::Killed(_))));
    assert_eq!(tenant.state().reason, Some(Reason::GpuLost));
    assert!(rig.machine.log().iter().any(|line| line.contains("does not answer")));
    (rig, tenant)
}

fn assert_back(rig: Rig, tenant: Tenant) {
    let status = rig.status();
    assert_eq!((status.lost, status.gpu_resets), (false, 1), "{:#?}", rig.machine);
    let (mut rig, mut tenant) = (rig.reload(), tenant.reload());
    rig.assert_works(&mut tenant);
    rig.finish_after_outage();
}

#[test]
fn a_gpu_that_reads_as_all_ones_is_initialised_again() {
    let (rig, tenant) = break_gpu(Failure::AllOnes, Reset::Fifo);
    assert_back(rig, tenant);
}

#[test]
fn a_gpu_whose_polls_never_end_is_initialised_again() {
    let (rig, tenant) = break_gpu(Failure::EndlessPolls, Reset::Fifo);
    assert_back(rig, tenant);
}

#[test]
fn a3_gives_up_waiting_for_its_own_copies() {
    let mut rig = Rig::new();
    let mut tenant = rig.tenant();
    rig.healthy.finish(SECOND).unwrap();
    rig.machine.with_gpu(|gpu| gpu.inject(Failure::EndlessPolls, Reset::Fifo));
    let start = rig.machine.now();
    assert!(matches!(tenant.driver.run(tenant.channel, Commands::new()), Err(Error::Killed(_))));
    assert!(rig.machine.now() - start < 10 * SECOND);
    assert_back(rig, tenant);
}

#[test]
fn a_gpu_that_stays_dead_is_reported_and_tried_again() {
    let (rig, tenant) = break_gpu(Failure::AllOnes, Reset::Function);
    rig.machine.run_for(60 * SECOND);
    assert!(rig.status().lost && rig.machine.log().len() < 10, "{:#?}", rig.machine);
    let refusal = rig.machine.create_guest(GuestConfig::default()).unwrap_err();
    assert!(refusal.to_string().contains("not answering"), "{refusal}");

    rig.machine.with_gpu(|gpu| gpu.inject(Failure::AllOnes, Reset::Fifo));
    rig.machine.run_for(10 * SECOND);
    assert_back(rig, tenant);
}

#[test]
fn a_damaged_profile_is_refused_before_the_gpu_is_touched() {
    let mut file = board_profile().unwrap().to_vec();
    file[1000] ^= 1;
    let machine = Machine::without_a3(Config { profile: Some(file.leak()), ..Config::default() });
    let error = machine.start_a3().unwrap_err().to_string();
    assert!(error.contains("damaged"), "{error}");
    assert_eq!(machine.counters().device_reads + machine.counters().device_writes, 0);
}
