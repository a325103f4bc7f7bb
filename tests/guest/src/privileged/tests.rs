//! The check's address and pushbuffers, against the real A3 in the in-process machine.

use gxen_machine::driver::{Commands, Driver, Error, Fault, INSTANCE_CONTEXT, PAGE, Place};
use gxen_machine::{Config, GuestConfig, Machine, board_profile};

use super::{BIG_PAGE, commands, first_context};

/// The reason in an MMU fault on a privileged page.
const PRIVILEGED: u32 = 5;

fn tpcs() -> u32 {
    let profile = gxen_profile::Profile::parse(board_profile().unwrap()).unwrap();
    profile.board().tpcs.into_iter().map(u32::from).sum()
}

/// Whether an instance block that the GPU has used names this context.
fn is_context(machine: &Machine, address: u64) -> bool {
    machine.structure_pages().into_iter().any(|page| {
        let mut pointer = [0; 8];
        machine.with_gpu(|gpu| gpu.peek_vram(page + INSTANCE_CONTEXT, &mut pointer));
        u64::from_le_bytes(pointer) & !0xff == address
    })
}

#[test]
fn each_access_is_aimed_at_the_real_context() {
    let machine = Machine::new(Config::default()).unwrap();
    let guest = machine.create_guest(GuestConfig::default()).unwrap();
    guest.expect_loans();
    let mut driver = Driver::load(guest).unwrap();
    let (space, tpcs) = (driver.new_space().unwrap(), tpcs());
    let [own, code, stacks] =
        [PAGE, PAGE, BIG_PAGE].map(|bytes| driver.create(space, Place::Ram, bytes).unwrap());
    let context = first_context(tpcs);
    driver.store(code.buffer, 0, &commands::store_shader(context)).unwrap();

    for words in [
        commands::copy(context, own.address),
        commands::copy(own.address, context),
        commands::release(context),
        commands::launch(code.address, tpcs, stacks.address, BIG_PAGE),
    ] {
        let channel = driver.open_channel(space).unwrap();
        let read_ring = Commands { words: commands::copy(context - 4, own.address) };
        assert_eq!(driver.run(channel, read_ring), Ok(()), "A3's ring has moved");
        assert!(is_context(&machine, context), "A3's first context has moved");

        let result = driver.run(channel, Commands { words });
        let Err(Error::Killed(Fault::Mmu { info, address, .. })) = result else {
            panic!("expected an MMU fault, but got {result:?}");
        };
        assert_eq!((info & 0xf, address), (PRIVILEGED, context));
        driver.close_channel(channel).unwrap();
    }
    assert_eq!(machine.violations(), [""; 0]);
}
