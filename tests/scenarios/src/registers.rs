//! Registers that would give a guest the whole GPU, if they were real.

use gxen_machine::driver::{Bar, Bus, Commands, registers as reg};
use gxen_machine::{MARKER, MILLISECOND};
use gxen_protocol::Width;

use crate::rig::{Rig, Tenant};

const TIMER_HIGH: u32 = 0x9410;

/// Writes each register, and checks that A3 hears nothing of it.
fn write_unheard(rig: &mut Rig, tenant: &mut Tenant, registers: impl IntoIterator<Item = u32>) {
    rig.machine.run_for(100 * MILLISECOND);
    let requests = tenant.state().requests;
    for register in registers {
        tenant.driver.write(register, MARKER);
        rig.tick();
    }
    rig.machine.run_for(100 * MILLISECOND);
    assert_eq!(tenant.state().requests, requests);
}

#[test]
fn resets_firmware_and_clocks_are_virtual() {
    const PMU: u32 = 0x10_a000;
    const COPY_ENGINE: u32 = 0x10_4000;
    const CLOCKS: u32 = 0x13_7000;
    const TIMER: u32 = 0x9000;
    const PGRAPH: u32 = 0x40_0000;
    let mut rig = Rig::new();
    let mut tenant = rig.tenant();
    let resets = rig.machine.with_gpu(|gpu| gpu.counters().graph_resets);

    let units = [PMU, COPY_ENGINE, CLOCKS, TIMER, PGRAPH, reg::FECS, reg::GPCCS];
    let registers = units.into_iter().flat_map(|unit| (unit..unit + 0x600).step_by(4));
    write_unheard(&mut rig, &mut tenant, registers);
    assert_eq!(tenant.driver.read(TIMER_HIGH), MARKER);
    assert_eq!(rig.healthy.driver.read(TIMER_HIGH), 0);

    for value in [MARKER, 0, u32::MAX] {
        tenant.driver.write(reg::ENABLE, value);
        tenant.driver.write(reg::INTERRUPT_ENABLE, value);
        assert!(rig.run_for(MILLISECOND) > 0);
    }
    tenant = tenant.reload();
    rig.assert_works(&mut tenant);
    assert_eq!(rig.machine.with_gpu(|gpu| gpu.counters().graph_resets), resets);
    rig.finish();
}

#[test]
fn registers_with_physical_addresses_are_virtual() {
    const TAG_STORE: u32 = 0x17_e8d4;
    let mut rig = Rig::new();
    let mut tenant = rig.tenant();
    let registers = [reg::FLUSH_PAGE, reg::MMU_BUFFERS, reg::MMU_BUFFERS + 4, TAG_STORE];
    write_unheard(&mut rig, &mut tenant, registers);
    assert_eq!(registers.map(|register| tenant.driver.read(register)), [0; 4]);
    rig.assert_works(&mut tenant);
    rig.finish();
}

#[test]
fn the_peephole_the_bypass_and_bar5_are_absent() {
    const BAR5: u16 = 0x24;
    let mut rig = Rig::new();
    let mut tenant = rig.tenant();
    let registers =
        || [0x1718, 0x6_000c, 0x6_0010, 0x6_0014].into_iter().chain((0x5000..0x5020).step_by(4));
    write_unheard(&mut rig, &mut tenant, registers());
    assert!(registers().all(|register| tenant.guest.read(Bar::Registers, register) == 0));
    tenant.guest.config_write(BAR5, Width::Word, u32::MAX.into());
    assert_eq!(tenant.guest.config_read(BAR5, Width::Word), 0);
    rig.finish();
}

#[test]
fn unknown_registers_read_as_zero() {
    let mut rig = Rig::new();
    let mut tenant = rig.tenant();
    let registers = || (0x80_0000..0x100_0000).step_by(0x4004);
    write_unheard(&mut rig, &mut tenant, registers());
    assert!(registers().all(|register| tenant.driver.read(register) == 0));
    rig.run(&mut tenant, Commands::new()).unwrap();
    rig.finish();
}
