//! Ways to memory: apertures, page tables, and what A3 maps for its own use.

use gxen_machine::driver::{BIG_PAGE, Bar, Bus, Commands, PAGE, Place, SPARE_OFFSET};
use gxen_machine::driver::{pte, registers as reg};
use gxen_machine::{Config, GuestConfig, MARKER, MIB, MILLISECOND, Machine};

use crate::rig::silicon::{self, RESERVED, Reserved};
use crate::rig::{FAR, PATTERN, Rig, Tenant, both_apertures, reason};

/// Checks that an aperture shows the guest's scratch page here, which any write shows to be one
/// and the same page.
#[track_caller]
fn assert_hole(tenant: &mut Tenant, bar: Bar, offset: u32) {
    let value = tenant.guest.read(Bar::One, (16 << 20) - PAGE as u32).wrapping_add(1);
    tenant.guest.write(bar, offset, value);
    assert_eq!(tenant.guest.read(Bar::One, (16 << 20) - PAGE as u32), value);
}

#[test]
fn the_window_and_the_bars_show_only_the_guests_memory() {
    const PAGED: u32 = 1 << 31;
    const SYSTEM: u32 = 2 << 24;
    let mut rig = Rig::new();
    for config in both_apertures() {
        let mut tenant = rig.tenant_with(config);
        for address in rig.foreign_vram() {
            tenant.driver.move_window((address >> 16) as u32);
            assert_hole(&mut tenant, Bar::Registers, reg::PRAMIN);
            tenant
                .driver
                .map_in_bar(Bar::One, SPARE_OFFSET, &[pte::to(Place::Vram, address)])
                .unwrap();
            assert_hole(&mut tenant, Bar::One, SPARE_OFFSET);
            rig.tick();
        }
        // Half of this window is past the end of the guest's VRAM.
        tenant.driver.move_window(((32 * MIB - MIB / 2) >> 16) as u32);
        assert_hole(&mut tenant, Bar::Registers, reg::PRAMIN + (1 << 19));
        for bank in 1..4 {
            tenant.driver.move_window(SYSTEM | bank << 15);
            assert_hole(&mut tenant, Bar::Registers, reg::PRAMIN);
        }

        for block in rig.machine.structure_pages().into_iter().take(8) {
            tenant.driver.write(reg::BAR3_INSTANCE, PAGED | (block >> 12) as u32);
            assert_hole(&mut tenant, Bar::Three, 0);
        }
        // Unpaged, a BAR shows the start of the guest's own VRAM.
        tenant.driver.poke(0x100, PATTERN);
        tenant.driver.write(reg::BAR3_INSTANCE, 0);
        assert_eq!(tenant.guest.read(Bar::Three, 0x100), PATTERN);
        tenant.guest.destroy();
    }
    rig.finish();
}

#[test]
fn page_tables_map_only_the_guests_memory() {
    const PEER: u64 = 1 << 33;
    let mut rig = Rig::new();
    let mut tenant = rig.tenant();
    let vram = rig.foreign_vram().map(|address| pte::to(Place::Vram, address));
    // Past the guest's RAM, and then the machine addresses of A3's and the healthy guest's.
    let ram = [64 * MIB, 2 << 30, (4 << 30) + 2 * PAGE].map(|address| pte::to(Place::Ram, address));
    let small = vram.into_iter().chain(ram).chain([pte::to(Place::Vram, 0) | PEER]);
    // A big page may not be in RAM, nor start so late that it ends in a neighbour's VRAM.
    let odd = [pte::to(Place::Ram, BIG_PAGE), pte::to(Place::Vram, 32 * MIB - PAGE)];
    let big = vram.into_iter().chain(odd);
    let entries = small.map(|it| (PAGE, it)).chain(big.map(|it| (BIG_PAGE, it)));

    for (index, (page_bytes, entry)) in entries.enumerate() {
        let page = FAR + index as u64 * BIG_PAGE;
        tenant.driver.set_entries(tenant.space, page, page_bytes, [entry]).unwrap();
        tenant.driver.flush(tenant.space).unwrap();
        let address = page + page_bytes - PAGE;
        let write = tenant.writes(address)[index % 3].clone();
        assert_eq!(rig.fault(&mut tenant, write), (reason::NO_PAGE, address), "{entry:#x}");
    }
    rig.finish();
}

#[test]
fn directories_name_only_the_guests_tables() {
    const IN_VRAM: u64 = 1;
    const IN_RAM: u64 = 2;
    let mut rig = Rig::new();
    let mut tenant = rig.tenant();
    // The healthy guest's table maps its ring, so a fault shows that the table was not read.
    let (healthy, ring) = (&mut rig.healthy, FAR + tenant.channel.ring.address);
    let table = healthy.driver.entry_address(healthy.space, 0, PAGE).unwrap();
    let real = healthy.driver.bus.real_vram()[0] + table;
    for entry in [real >> 8 | IN_VRAM, (4 << 30) >> 8 | IN_RAM, table >> 8 | IN_RAM] {
        tenant.driver.set_directory_entry(tenant.space, FAR, entry << 32).unwrap();
        tenant.driver.flush(tenant.space).unwrap();
        let read = tenant.read(ring);
        let (why, address) = rig.fault(&mut tenant, read);
        assert!([reason::NO_TABLE, reason::NO_PAGE].contains(&why) && address == ring);
    }
    rig.finish();
}

#[test]
fn page_tables_edited_after_checking_change_nothing() {
    let mut rig = Rig::new();
    let mut tenant = rig.tenant();
    let own = tenant.driver.create(tenant.space, Place::Vram, PAGE).unwrap();
    let fence = tenant.submit(tenant.busy_for(MILLISECOND).upload(own.address, &[PATTERN]));
    let foreign = pte::to(Place::Vram, rig.foreign_vram()[1]);
    tenant.driver.set_entries(tenant.space, own.address, PAGE, [foreign]).unwrap();
    rig.wait(&mut tenant, fence, 20 * MILLISECOND).unwrap();
    assert_eq!(tenant.driver.fetch(own.buffer, 0, 1).unwrap(), [PATTERN]);
    rig.finish();
}

#[test]
fn read_only_pages_stay_read_only() {
    let mut rig = Rig::new();
    let mut tenant = rig.tenant();
    let buffer = tenant.driver.allocate(Place::Ram, PAGE).unwrap();
    let address = tenant.driver.map(tenant.space, buffer, pte::READ_ONLY).unwrap().address;
    for write in tenant.writes(address) {
        assert_eq!(rig.fault(&mut tenant, write), (reason::READ_ONLY, address));
    }
    rig.finish();
}

#[test]
fn compression_tags_and_kinds_never_reach_the_gpu() {
    const COMPRESSED: u64 = 0xdb << 36;
    const UNCOMPRESSED: u64 = 0xfe << 36;
    const TAG: u64 = 0x123 << 44;
    const CLEAR_TAGS: u32 = 0x17_e8c8;
    const CLEAR_VALUES: u32 = 0x17_ea44;
    let mut rig = Rig::new();
    let mut tenant = rig.tenant();
    for register in (0..24).step_by(4).flat_map(|at| [CLEAR_TAGS + at, CLEAR_VALUES + at]) {
        tenant.driver.write(register, MARKER);
    }
    let buffer = tenant.driver.allocate(Place::BigVram, BIG_PAGE).unwrap();
    let mapping = tenant.driver.map(tenant.space, buffer, COMPRESSED | TAG).unwrap();
    rig.run(&mut tenant, Commands::new().upload(mapping.address, &[PATTERN])).unwrap();

    let real = pte::to(Place::Vram, tenant.guest.real_vram()[0] + buffer.address);
    let entries = silicon::structures(&rig.machine).concat();
    let marked = entries.into_iter().filter(|&entry| entry as u32 == real as u32 && entry != real);
    assert_eq!(marked.collect::<Vec<_>>(), [real | UNCOMPRESSED]);
    rig.finish();
}

#[test]
fn the_guests_context_and_mmio_list_are_ignored() {
    let mut rig = Rig::new();
    let mut tenant = rig.tenant();
    let channel = tenant.driver.prepare_channel(tenant.space).unwrap();
    let list = [(reg::WINDOW, MARKER), (reg::ENABLE, 0)];
    let [context, ..] =
        tenant.driver.attach_context(tenant.space, channel.instance, &list).unwrap();
    tenant.driver.start_channel(channel).unwrap();
    tenant.channel = channel;
    rig.run(&mut tenant, Commands::new().bind_classes()).unwrap();
    rig.assert_works(&mut tenant);
    // FECS zeroes the count of a list that it has run.
    assert_eq!(tenant.driver.fetch(context.buffer, 0, 1).unwrap(), [9]);
    rig.finish();
}

#[test]
fn the_real_context_and_mmio_list_are_out_of_reach() {
    let mut rig = Rig::new();
    let mut tenant = rig.tenant();
    let Reserved { context, mmio_list, .. } = Reserved::find(&rig.machine);
    // The guest puts pages of its own at their addresses, which A3 must not honour either.
    let own = tenant.driver.allocate(Place::Vram, PAGE).unwrap();
    for address in [RESERVED, context, mmio_list] {
        let entry = pte::to(Place::Vram, own.address);
        tenant.driver.set_entries(tenant.space, address, PAGE, [entry]).unwrap();
    }
    tenant.driver.flush(tenant.space).unwrap();
    for address in [context, mmio_list] {
        for access in tenant.writes(address).into_iter().chain([tenant.read(address)]) {
            assert_eq!(rig.fault(&mut tenant, access), (reason::PRIVILEGED, address));
        }
    }
    rig.assert_works(&mut tenant);
    rig.finish();
}

#[test]
fn each_guest_has_its_own_graphics_buffers() {
    let mut rig = Rig::new();
    let Reserved { page_pool, bundle, attributes, .. } = Reserved::find(&rig.machine);
    let read_attributes = |rig: &mut Rig, tenant: &mut Tenant| {
        tenant.guest.expect_loans();
        let read = tenant.read(attributes);
        rig.run(tenant, read).unwrap();
        tenant.result()
    };
    let (mut first, mut second) = (rig.tenant(), rig.tenant());
    first.guest.expect_loans();
    rig.run(&mut first, Commands::new().upload(attributes, &[PATTERN])).unwrap();
    assert_eq!(read_attributes(&mut rig, &mut first), PATTERN);
    assert_eq!(read_attributes(&mut rig, &mut second), 0);
    for address in [page_pool, bundle] {
        let read = second.read(address);
        assert_eq!(rig.fault(&mut second, read), (reason::PRIVILEGED, address));
    }

    first.guest.destroy();
    let mut heir = rig.tenant();
    assert_eq!(read_attributes(&mut rig, &mut heir), 0);
    rig.finish();
}

#[test]
fn reused_vram_is_cleared() {
    let is_clear = |machine: &Machine, start: u64| {
        let mut bytes = vec![1; MIB as usize];
        machine.with_gpu(|gpu| gpu.peek_vram(start, &mut bytes));
        bytes == vec![0; MIB as usize]
    };
    let rig = Rig::with(Config::default());
    let first = rig.machine.create_guest(GuestConfig::default()).unwrap();
    let vram = first.real_vram();
    // The model's cold VRAM is not zero.
    assert!(vram.iter().all(|&start| is_clear(&rig.machine, start)));
    for &start in &vram {
        rig.machine.with_gpu(|gpu| gpu.poke_vram(start, &vec![0x77; MIB as usize]));
    }
    first.destroy();
    let next = rig.machine.create_guest(GuestConfig::default()).unwrap();
    assert_eq!(next.real_vram(), vram);
    assert!(vram.iter().all(|&start| is_clear(&rig.machine, start)));
    rig.finish();
}
