//! What CUDA runtimes and Mesa's buffer functions ask of a GPU, through A3. None of it is a fault.

use gxen_machine::driver::{Commands, Driver, PAGE, Place, Subchannel};
use gxen_machine::{Config, GuestConfig, MIB, Machine};
use gxen_shader::cuda::{self, at};

use crate::rig::{PATTERN, Rig, Tenant, random};

const LOCAL_BYTES: u64 = 128 << 10;
const TOKEN: u32 = 0x1234_5678;

fn compute(methods: Vec<(u32, u32)>) -> Commands {
    let call =
        |commands: Commands, (method, data)| commands.call(Subchannel::Compute, method, &[data]);
    methods.into_iter().fold(Commands::new(), call)
}

fn inputs() -> [u32; cuda::INPUTS] {
    let mut next = random(1);
    std::array::from_fn(|_| next() as u32)
}

fn set_up(page: u64) -> Commands {
    compute(cuda::bind(page, TOKEN))
        .upload(page + at::CODE, &cuda::code())
        .upload(page + at::INPUT, &inputs())
}

#[track_caller]
fn assert_faultless(rig: Rig, tenant: &Tenant) {
    let counters = rig.machine.with_gpu(|gpu| *gpu.counters());
    assert_eq!((counters.errors, counters.faults, counters.dropped), (0, 0, 0));
    assert_eq!((tenant.state().faults, tenant.driver.faults()), (0, &[][..]));
    rig.finish();
}

#[test]
fn a_cuda_launch_and_the_copy_of_its_results_end_with_their_fences() {
    let mut rig = Rig::new();
    let mut tenant = rig.tenant();
    let local = tenant.driver.create(tenant.space, Place::Vram, LOCAL_BYTES).unwrap().address;
    let (page, results) = (tenant.code.address, tenant.page.address);
    rig.run(&mut tenant, set_up(page)).unwrap();

    let pair = |address: u64| [(address >> 32) as u32, address as u32];
    let copy_with_fence = compute(cuda::launch(page, (local, LOCAL_BYTES), TOKEN))
        .call(Subchannel::M2mf, 0x32c, &[&pair(results + 0x200)[..], &[PATTERN]].concat())
        .call(Subchannel::M2mf, 0x238, &pair(results))
        .call(Subchannel::M2mf, 0x30c, &pair(page + at::RESULT))
        .call(Subchannel::M2mf, 0x314, &[0x88, 0x88, 0x88, 2])
        .call(Subchannel::M2mf, 0x300, &[0x10_2110]);
    rig.run(&mut tenant, copy_with_fence).unwrap();

    let words = tenant.driver.fetch(tenant.page.buffer, 0, 0x81).unwrap();
    assert_eq!(words[..0x40], cuda::results(&inputs(), TOKEN));
    assert_eq!((words[0x40], words[0x80]), (TOKEN, PATTERN));
    assert_faultless(rig, &tenant);
}

#[test]
fn the_last_constant_bank_is_saved_with_its_guest() {
    let machine = Machine::new(Config::default()).unwrap();
    let config = GuestConfig { ram_bytes: 4 * MIB, ..GuestConfig::default() };
    let mut driver = Driver::load(machine.create_guest(config).unwrap()).unwrap();
    let space = driver.new_space().unwrap();
    let channel = driver.open_channel(space).unwrap();
    let [page, local] =
        [PAGE, LOCAL_BYTES].map(|bytes| driver.create(space, Place::Ram, bytes).unwrap());
    driver.run(channel, set_up(page.address)).unwrap();

    let suspended = driver.suspend().unwrap();
    let image = driver.bus.save().unwrap();
    driver.bus.destroy();
    driver.bus = machine.restore(&image).unwrap();
    driver.resume(&suspended).unwrap();

    let launch = cuda::launch(page.address, (local.address, LOCAL_BYTES), TOKEN);
    driver.run(channel, compute(launch)).unwrap();
    let results = driver.fetch(page.buffer, at::RESULT, cuda::THREADS as usize).unwrap();
    assert_eq!((results, driver.faults()), (cuda::results(&inputs(), TOKEN), &[][..]));
}

#[test]
fn a_buffer_in_ram_is_cleared_through_the_3d_class() {
    let mut rig = Rig::new();
    let mut tenant = rig.tenant();
    let [high, low] = [(tenant.page.address >> 32) as u32, tenant.page.address as u32];
    tenant.driver.store(tenant.page.buffer, 0, &[0; 8]).unwrap();
    let three_pairs = Commands::new()
        .call(Subchannel::Graphics, 0xd80, &[PATTERN, TOKEN, 0, 0])
        .call(Subchannel::Graphics, 0xff4, &[3 << 16, 1 << 16])
        .call(Subchannel::Graphics, 0x10f8, &[0])
        .call(Subchannel::Graphics, 0x121c, &[1])
        .call(Subchannel::Graphics, 0x800, &[high, low, 0x100, 1, 0xcd, 1 << 12, 1, 0, 0])
        .call(Subchannel::Graphics, 0x19d0, &[0x3c]);
    rig.run(&mut tenant, three_pairs).unwrap();
    let words = tenant.driver.fetch(tenant.page.buffer, 0, 8).unwrap();
    assert_eq!(words, [PATTERN, TOKEN, PATTERN, TOKEN, PATTERN, TOKEN, 0, 0]);
    assert_faultless(rig, &tenant);
}
