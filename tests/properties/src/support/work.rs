//! What a guest may give the GPU to do, good and bad.

use gxen_machine::Guest;
use gxen_machine::driver::{Channel, Commands, Driver, Mapping, PAGE, Place, Subchannel};
use gxen_machine::driver::{Result, gpfifo_entry};
use gxen_shader::kernels;

use super::choices::Choices;
use super::scene::load;

/// Where the directory entry that is A3's begins.
pub const RESERVED: u64 = (1 << 40) - (1 << 27);
/// The host's methods, and some of each class's.
const METHODS: [u32; 14] =
    [0x0, 0x10, 0x1c, 0x20, 0x50, 0x80, 0x100, 0x114, 0x238, 0x300, 0x304, 0x368, 0x1608, 0x3800];
/// Classes, among them the copy engine's, and the operations of semaphores and copies.
const ARGUMENTS: [u32; 9] = [0, 1, 2, 0x1000, 0x9039, 0x90c0, 0x4_90b5, 0x10_0110, 0x10_0111];

/// Some commands. `scratch` is a mapped page; `others` may or may not be mapped.
pub fn commands(choices: &mut Choices, scratch: u64, others: &[u64]) -> Commands {
    let address = |choices: &mut Choices| match choices.below(8) {
        0..4 => scratch + PAGE / 2,
        4 | 5 => choices.pick(others),
        6 => RESERVED + u64::from(choices.byte()) * (32 << 10),
        _ => u64::from(choices.word()) << 8,
    };
    let (first, none) = (address(choices), Commands::new());
    match choices.below(10) {
        0 | 1 => none.copy(first, address(choices), 4 << choices.below(8)),
        2 => none.launch(&kernels::fill(first, 7, 16), scratch),
        3 => none.launch(&kernels::counted_loop(choices.pick(&[1, 100, 5000]), first), scratch),
        4 => none.launch(&kernels::endless_loop(), scratch),
        5 => none.release(first, choices.below(2) as u32),
        6 => none.acquire(first, choices.below(2) as u32),
        7 | 8 => {
            let subchannel =
                choices.pick(&[Subchannel::Graphics, Subchannel::Compute, Subchannel::M2mf]);
            let method = choices.word_like(&METHODS) & 0x7ffc;
            let data: Vec<_> =
                (0..=choices.below(4)).map(|_| choices.word_like(&ARGUMENTS)).collect();
            none.call(subchannel, method, &data)
        }
        _ => Commands { words: (0..=choices.below(4)).map(|_| choices.word()).collect() },
    }
}

/// Something to store in an instance block, a directory or a table.
pub fn structure_word(choices: &mut Choices, structures: &[u64]) -> u64 {
    let address = choices.pick(structures) & !(PAGE - 1);
    match choices.below(6) {
        0 => 0,
        1 => address,
        2 => address >> 8 | 1,
        3 => (address >> 8 | 1) << 32,
        4 => u64::from(choices.byte()) << 4 | 5 << 32 | 1,
        _ => choices.double(),
    }
}

/// A guest whose channels have work in their rings, which only waits for a doorbell.
pub struct Primed {
    pub driver: Driver,
    pub channels: [Channel; 2],
    /// The VRAM addresses of its instance blocks, directories, tables and a playlist.
    pub structures: Vec<u64>,
}

impl Primed {
    /// The entries that each ring holds after its first.
    pub const ENTRIES: u32 = 4;

    pub fn new(guest: &Guest, choices: &mut Choices) -> Result<Self> {
        let mut driver = load(guest);
        let first = driver.new_space()?;
        let second = if choices.one_in(2) { first } else { driver.new_space()? };
        let channels = [driver.open_channel(first)?, driver.open_channel(second)?];
        let playlist = driver.allocate(Place::Vram, PAGE)?.address;
        driver.write_instance(playlist, &[0, 4, 1, 4, 2, 4])?;
        let mut structures = vec![playlist];
        for channel @ Channel { instance, ring, .. } in channels {
            let entry = driver.entry_address(ring.space, ring.address, PAGE)?;
            structures.extend([instance.address, ring.space.directory, entry]);
            prime(&mut driver, channel, choices)?;
        }
        Ok(Self { driver, channels, structures })
    }
}

fn prime(driver: &mut Driver, channel: Channel, choices: &mut Choices) -> Result<()> {
    let Mapping { space, address: ring, buffer } = channel.ring;
    let pages = driver.create(space, Place::Ram, (u64::from(Primed::ENTRIES) + 1) * PAGE)?;
    for index in 1..=u64::from(Primed::ENTRIES) {
        let words = commands(choices, pages.address, &[ring, 0]).interrupt().words;
        driver.store(pages.buffer, index * PAGE, &words)?;
        let entry = gpfifo_entry(pages.address + index * PAGE, words.len());
        driver.store(buffer, index * 8, &[entry as u32, (entry >> 32) as u32])?;
    }
    Ok(())
}
