//! A guest may make any access to its virtual GPU: registers, configuration space and apertures.

use gxen_machine::Guest;
use gxen_machine::driver::{Bar, PAGE, registers as reg};
use gxen_protocol::{Options, Policy, Width};

use crate::support::choices::Choices;
use crate::support::scene::{Scene, pause, small_guest};
use crate::support::work::{Primed, structure_word};

const WIDTHS: [Width; 8] = {
    use Width::*;
    [Word, Word, Word, Word, Word, Double, Half, Byte]
};
/// The command, the BARs and the MSI capability.
const CONFIG: [u32; 9] = [0x04, 0x10, 0x14, 0x18, 0x1c, 0x20, 0x68, 0x6c, 0x74];
const CONFIG_VALUES: [u32; 7] = [0, 0x406, 1 << 16, 0xe000_0000, 0xe400_0000, 0xec00_0000, !0];
const TIMER: u32 = 0x9400;
const CONFIG_MIRROR: u32 = 0x8_8000;
const ROM: u32 = 0x30_0000;

/// Whatever it does, a healthy guest is unharmed, its own device model keeps to the protocol,
/// and A3 gets everything back.
pub fn check(input: &[u8]) {
    let choices = &mut Choices(input);
    let policy = choices.pick(&[Policy::Fair, Policy::Shared]);
    let mut scene = Scene::new(Options { policy, ..Options::default() });
    let guest = scene.add(small_guest(choices.one_in(2)));
    let mut primed = Primed::new(&guest, choices).unwrap();
    while choices.any_left() {
        match choices.below(32) {
            0..15 => {
                let (register, value) = register(choices, &primed.structures);
                access(&guest, choices, Bar::Registers, register, value.into());
            }
            15..20 => {
                let page = u32::from(choices.pick(&primed.channels).id) * PAGE as u32;
                let field = choices.word_like(&[reg::GP_PUT, reg::GP_PUT, reg::GP_GET, 0x44, 0x60]);
                let put = choices.word_like(&[2, 3, 4, 5, 1]);
                access(&guest, choices, Bar::One, page.wrapping_add(field), put.into());
            }
            20..23 => {
                let field = choices.word_like(&[0, 8, 0x18, 0x48, 0x200, 0x208]) % PAGE as u32;
                let address = choices.pick(&primed.structures) + u64::from(field & !7);
                let value = structure_word(choices, &primed.structures);
                primed.driver.poke(address, value as u32);
                primed.driver.poke(address + 4, (value >> 32) as u32);
            }
            23 => {
                let bar = choices.pick(&[Bar::Registers, Bar::One, Bar::Three]);
                let (offset, value) =
                    (choices.word_like(&[0, 1 << 20, 0x7f_fffc]), choices.double());
                access(&guest, choices, bar, offset, value);
            }
            24 => {
                let (offset, width) = (choices.word_like(&CONFIG) as u16, choices.pick(&WIDTHS));
                guest.config_write(offset, width, choices.word_like(&CONFIG_VALUES).into());
                assert_eq!(guest.config_read(0, Width::Half), 0x10de);
            }
            25..29 => pause(&scene.machine, choices),
            _ => scene.keep_busy(),
        }
        assert_eq!(guest.closed(), None, "{:#?}", scene.machine);
    }
    assert!(guest.trace().is_some_and(|trace| trace.len() < 4096), "a trace fits one node");
    scene.finish([guest]);
}

/// A register, and mostly a value that means something there.
fn register(choices: &mut Choices, structures: &[u64]) -> (u32, u32) {
    let page = (choices.pick(structures) / PAGE) as u32;
    let channel = reg::CHANNEL_TABLE + 8 * choices.pick(&[0, 1, 0, 1, 2, 127]);
    let (register, likely) = choices.pick(&[
        (channel, [0xc000_0000 | page, 0]),
        (channel, [0xc000_0000 | page, 0]),
        (channel + 4, [1, 0]),
        (channel + 4, [1, 0]),
        (reg::PLAYLIST, [page, 0]),
        (reg::PLAYLIST_COMMIT, [3, 1]),
        (reg::PREEMPT, [0, 1]),
        (reg::TLB_DIRECTORY, [page << 4, 0]),
        (reg::TLB_FLUSH, [0x8000_0001, 0x8000_0007]),
        (reg::WINDOW, [page >> 4, 2 << 24]),
        (reg::BAR1_INSTANCE, [1 << 31 | page, 0]),
        (reg::BAR3_INSTANCE, [1 << 31 | page, 0]),
        (reg::POLL_AREA, [1 << 28, 1 << 28 | 0xfff]),
        (reg::ENABLE, [!0, 0]),
        (reg::INTERRUPTS, [!0, 0]),
        (reg::INTERRUPT_ENABLE, [1, 0]),
        (reg::FIFO_INTERRUPTS, [!0, 0]),
        (reg::FAULT_UNITS, [!0, 1]),
        (reg::FAULTS + 16 * 7, [0, 0]),
        (reg::ENGINE_INTERRUPTS, [1, 0]),
        (reg::GRAPH_INTERRUPTS, [!0, 0]),
        (TIMER, [!0, 0]),
        (CONFIG_MIRROR, [!0, 0]),
        (ROM, [0, 0]),
    ]);
    (choices.word_like(&[register]), choices.word_like(&likely))
}

/// Reads or writes somewhere in the first 16 MiB from a BAR's first address.
fn access(guest: &Guest, choices: &mut Choices, bar: Bar, offset: u32, value: u64) {
    let width = choices.pick(&WIDTHS);
    let address = guest.bar_address(bar) + u64::from(offset % (16 << 20));
    // A processor splits an access at the end of a page.
    let address = address.min((address | (PAGE - 1)) + 1 - width as u64);
    if choices.one_in(4) {
        assert!(guest.read_physical(address, width) <= width.ones());
    } else {
        guest.write_physical(address, width, value);
    }
}
