//! Several guests, their device models and dom0 may do anything, in any order.

use gxen_machine::driver::{Channel, Driver, Mapping, PAGE, Place, Result, registers as reg};
use gxen_machine::{Guest, GuestConfig, MIB, Matrices, Operation, SECOND};
use gxen_protocol::{Options, Policy, Request};

use crate::support::choices::Choices;
use crate::support::scene::{Scene, load, pause, small_guest};
use crate::support::work;

const SEATS: usize = 3;
const BOUND: u32 = 0xc000_0000;

/// Whatever they do, a healthy guest is unharmed, a newcomer works, and A3 gets everything back.
pub fn check(input: &[u8]) {
    let choices = &mut Choices(input);
    let mut scene = Scene::new(Options::default());
    let mut seats: [Option<Tenant>; SEATS] = Default::default();
    while choices.any_left() {
        let seat = &mut seats[choices.below(SEATS)];
        let tenant = seat.get_or_insert_with(|| Tenant::arrive(&scene, choices));
        match choices.below(32) {
            0 => seat.take().into_iter().for_each(|tenant| tenant.guest.destroy()),
            1 => scene.machine.set_policy(choices.pick(&[Policy::Fair, Policy::Shared])),
            2 => scene.check_health(),
            3..6 => pause(&scene.machine, choices),
            6 | 7 => tenant.suffer(choices),
            // Its own failures are its own business.
            _ => _ = tenant.program.as_mut().map(|program| program.act(choices)),
        }
        scene.keep_busy();
    }

    let mut guests: Vec<_> = seats.into_iter().flatten().map(|tenant| tenant.guest).collect();
    guests.pop().inspect(|guest| guest.destroy());
    guests.push(scene.add(GuestConfig::default()));
    let driver = load(&guests[guests.len() - 1]);
    let tally = Matrices::new(driver, 4, 2).and_then(|mut newcomer| {
        newcomer.start(Operation::Multiply)?;
        newcomer.finish(SECOND)
    });
    assert_eq!(tally.map(|tally| tally.wrong), Ok(0), "{:#?}", scene.machine);
    scene.finish(guests);
}

struct Tenant {
    guest: Guest,
    /// None while its device model does not serve it.
    program: Option<Program>,
}

impl Tenant {
    fn arrive(scene: &Scene, choices: &mut Choices) -> Self {
        let mut config = small_guest(choices.one_in(3));
        config.orders.vram_bytes += choices.below(8) as u64 * MIB;
        let guest = scene.add(config);
        Self { program: Some(Program::start(&guest)), guest }
    }

    /// Something that dom0 or the device model does to it.
    fn suffer(&mut self, choices: &mut Choices) {
        let guest = &self.guest;
        match choices.below(8) {
            0 | 1 => guest.configure(|orders| orders.resets += 1),
            2 | 3 => guest.configure(|orders| {
                orders.weight = choices.pick(&[1, 3, 0, u32::MAX]);
                orders.cap = choices.pick(&[100, 50, 10, 0, 101]);
            }),
            4 if guest.device_status().is_some() => {
                guest.configure(|orders| (orders.weight, orders.cap) = (1, 100));
                guest.reconnect().unwrap();
                self.program = Some(Program::start(guest));
            }
            5 => {
                guest.kill_device_model();
                self.program = None;
            }
            6 => {
                // It leaves A3 with pages to have granted, and then reads no more events.
                if let Some(mut program) = self.program.take() {
                    _ = program.driver.create(program.scratch.space, Place::Ram, 4 * MIB);
                }
                let frontend = guest.take_over_device_model();
                frontend.send(Request::Doorbell { channel: 0, put: 1 }.encode(true));
                while frontend.send(Request::Stopping { channel: 0 }.encode(true)) {
                    frontend.notify();
                }
            }
            _ => {}
        }
    }
}

/// A driver in reckless hands.
struct Program {
    driver: Driver,
    scratch: Mapping,
    channels: Vec<Channel>,
    buffers: Vec<Mapping>,
    /// Every address that it has had mapped.
    addresses: Vec<u64>,
}

impl Program {
    fn start(guest: &Guest) -> Self {
        let start = || {
            let mut driver = load(guest);
            let space = driver.new_space()?;
            let scratch = driver.create(space, Place::Vram, PAGE)?;
            let (channels, addresses) = (vec![driver.open_channel(space)?], vec![scratch.address]);
            Ok(Self { driver, scratch, channels, buffers: Vec::new(), addresses })
        };
        let program: Result<Self> = start();
        program.unwrap_or_else(|error| panic!("{error}: {:#?}", guest.machine()))
    }

    fn act(&mut self, choices: &mut Choices) -> Result<()> {
        let Self { driver, scratch, channels, buffers, addresses } = self;
        if channels.is_empty() {
            channels.push(driver.open_channel(scratch.space)?);
        }
        let index = choices.below(channels.len());
        let channel = channels[index];
        let entry = reg::CHANNEL_TABLE + 8 * u32::from(channel.id);
        match choices.below(24) {
            0..8 => {
                driver.submit(channel, work::commands(choices, scratch.address, addresses))?;
            }
            8..10 => {
                let place = choices.pick(&[Place::Ram, Place::Ram, Place::Vram, Place::BigVram]);
                let buffer = driver.create(scratch.space, place, PAGE << choices.below(10))?;
                addresses.push(buffer.address);
                buffers.push(buffer);
            }
            10 | 11 => buffers.pop().map_or(Ok(()), |buffer| driver.destroy(buffer))?,
            12 | 13 => {
                let space = if choices.one_in(4) { driver.new_space()? } else { scratch.space };
                channels.push(driver.open_channel(space)?);
            }
            14 | 15 => driver.close_channel(channels.swap_remove(index))?,
            16 => driver.write(entry, 0),
            17 => {
                driver.write(entry, 0);
                driver.start_channel(channel)?;
            }
            18 => {
                driver.write(entry, BOUND | (choices.pick(channels).instance.address / PAGE) as u32)
            }
            19 => driver.write(entry + 4, choices.below(2) as u32),
            20 => driver.commit_playlist_of(&[choices.below(4) as u32, choices.below(4) as u32])?,
            21 => driver.flush(channel.ring.space)?,
            22 => driver.handle_interrupts()?,
            _ => {
                driver.write(reg::ENABLE, !reg::UNIT_FIFO);
                driver.write(reg::ENABLE, !0);
                channels.iter().try_for_each(|&channel| driver.start_channel(channel))?;
            }
        }
        Ok(())
    }
}
