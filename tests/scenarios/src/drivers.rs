//! Where one version of nouveau asks something of the GPU that another does not.

use gxen_machine::driver::{Commands, Error, Fault, registers as reg};
use gxen_machine::{MILLISECOND, SECOND};

use crate::rig::{Rig, Tenant, ordered};

/// Preempts a channel that was not stopped, and waits as nouveau does until Linux 6.1.
fn kick(rig: &mut Rig, tenant: &mut Tenant) {
    let (id, start) = (u32::from(tenant.channel.id), rig.machine.now());
    tenant.driver.write(reg::PREEMPT, id);
    while tenant.driver.read(reg::PREEMPT) != id {
        assert!(rig.machine.now() - start < 2 * SECOND, "kick timeout");
        rig.run_for(MILLISECOND);
    }
}

/// A tenant whose channel is not number 0, which a register that reads as 0 would name.
fn second_channel(rig: &mut Rig) -> Tenant {
    let mut tenant = rig.tenant();
    tenant.channel = tenant.driver.open_channel(tenant.space).unwrap();
    assert_ne!(tenant.channel.id, 0);
    rig.assert_works(&mut tenant);
    tenant
}

#[test]
fn a_finished_preemption_names_its_channel() {
    let mut rig = Rig::new();
    let mut tenant = second_channel(&mut rig);
    kick(&mut rig, &mut tenant);
    assert_eq!(tenant.driver.read(reg::PREEMPT), tenant.channel.id.into());
    rig.assert_works(&mut tenant);
    rig.finish();
}

#[test]
fn a_channel_can_be_kicked_and_then_unbound_with_kernels_queued() {
    let mut rig = Rig::new();
    let mut tenant = second_channel(&mut rig);
    for _ in 0..10 {
        tenant.submit(tenant.busy_for(20 * MILLISECOND));
    }
    rig.run_for(10 * MILLISECOND);
    kick(&mut rig, &mut tenant);
    rig.run_for(10 * MILLISECOND);
    let entry = reg::CHANNEL_TABLE + 8 * u32::from(tenant.channel.id);
    tenant.driver.write(entry + 4, 0);
    tenant.driver.write(entry, 0);
    assert_eq!((tenant.state().faults, rig.status().engine_resets), (0, 0));
    rig.finish();
}

#[test]
fn a_channel_that_was_only_kicked_goes_on() {
    let mut rig = Rig::new();
    let mut tenant = second_channel(&mut rig);
    tenant.submit(tenant.busy_for(20 * MILLISECOND));
    let fence = tenant.submit(Commands::new());
    kick(&mut rig, &mut tenant);
    assert_eq!(rig.wait(&mut tenant, fence, SECOND), Ok(()));
    rig.finish();
}

#[test]
fn a_kill_is_a_fault_of_the_graphics_engine() {
    let mut rig = Rig::new();
    let mut tenant = rig.tenant_with(ordered(|orders| orders.timeout_ms = 10));
    let endless = tenant.endless();
    let hung = rig.run(&mut tenant, endless);
    assert!(matches!(hung, Err(Error::Killed(Fault::Mmu { unit: 0, .. }))), "{hung:?}");
    rig.finish();
}

#[test]
fn every_probe_finds_the_same_units() {
    const COMMON_PARTITION_MIB: u32 = 0x10_f20c;
    let mut rig = Rig::new();
    let mut tenant = rig.tenant();
    for register in [reg::PBDMA_ENABLE, reg::FIFO_PBDMAS] {
        tenant.driver.write(register, u32::MAX);
        assert_eq!(tenant.driver.read(register), 7);
    }
    let mib = (tenant.state().vram_bytes >> 20) as u32;
    assert_eq!(
        [reg::PARTITION_MIB, COMMON_PARTITION_MIB].map(|at| tenant.driver.read(at)),
        [mib; 2]
    );
    rig.finish();
}

#[test]
fn every_flush_reads_as_done() {
    const INVALIDATE_L2: u32 = 0x7_0004;
    const FLUSH_L2: u32 = 0x7_0010;
    let mut rig = Rig::new();
    let mut tenant = rig.tenant();
    for register in [reg::BAR_FLUSH, INVALIDATE_L2, FLUSH_L2] {
        tenant.driver.write(register, 1);
        assert_eq!(tenant.driver.read(register), 0);
    }
    rig.finish();
}
