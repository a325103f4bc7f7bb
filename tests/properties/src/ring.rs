//! A device model may put anything on its ring, and do anything with its events and grants.

use gxen_machine::driver::PAGE;
use gxen_machine::{Frontend, Grant};
use gxen_protocol::{Aperture, Bar, Event, Options, Pointer, Policy, Raw, Request, Width};

use crate::choices::Choices;
use crate::scene::{Scene, pause, small_guest};
use crate::work::Primed;

/// The words of the shared pages that hold the two rings' indices.
const INDICES: [usize; 4] = [0, 16, 32, 48];
const PAGED: u32 = 1 << 31;

/// Whatever it does, a healthy guest is unharmed and A3 gets everything back.
pub fn check(input: &[u8]) {
    let choices = &mut Choices(input);
    let policy = choices.pick(&[Policy::Fair, Policy::Shared]);
    let pinned_pages = choices.pick(&[65_536, 100]);
    let mut scene = Scene::new(Options { policy, pinned_pages, ..Options::default() });
    let guest = scene.add(small_guest(false));
    let primed = Primed::new(&guest, choices).unwrap();
    let frontend = guest.take_over_device_model();
    let mut honest = true;
    while choices.any_left() && guest.closed().is_none() {
        match choices.below(32) {
            0..18 => {
                frontend.send(request(choices, &primed.structures).encode(choices.one_in(4)));
                frontend.notify();
            }
            18 => {
                let raw = request(choices, &primed.structures).encode(choices.one_in(2));
                (0..choices.byte()).for_each(|_| _ = frontend.send(raw));
            }
            19 => (0..choices.byte()).for_each(|_| frontend.notify()),
            20..24 => take_events(&frontend, |event| match event {
                // Once the indices are false, an event may be an old one, and A3 is not to blame
                // for mapping a slot that it revokes.
                Event::Revoke { slot } if !honest => _ = frontend.revoke(slot),
                event => frontend.obey(event),
            }),
            24 => take_events(&frontend, |event| disobey(&frontend, event, choices)),
            25..28 => pause(&scene.machine, choices),
            28..31 => scene.keep_busy(),
            _ => {
                break_protocol(&frontend, choices);
                honest = false;
            }
        }
    }
    scene.finish([guest]);
}

/// A request that A3 can decode. `structures` are addresses that mean something to it.
fn request(choices: &mut Choices, structures: &[u64]) -> Request {
    let structure = choices.pick(structures);
    let page = choices.word_like(&[(structure / PAGE) as u32]);
    let channel = choices.word_like(&[0, 1, 0, 1, 2]) as u8 % 128;
    match choices.below(20) {
        0 => Request::ResetChannels,
        1 | 2 => Request::Window { value: page >> 8 << 4 },
        3 => Request::BindBar { bar: choices.pick(&[Bar::One, Bar::Three]), value: page ^ PAGED },
        4 | 5 => Request::Flush { directory: page << 4, all: choices.one_in(2) },
        6 | 7 => Request::Bind { channel, instance: page },
        8 => Request::Unbind { channel },
        9 | 10 => Request::Run { channel, runnable: !choices.one_in(3) },
        11 => Request::Playlist { address: page, count: choices.word_like(&[0, 1, 2, 3, 128]) },
        12..15 => Request::Doorbell { channel, put: choices.word_like(&[2, 3, 4, 5, 1]) },
        15 => {
            Request::Progress { channel, pointer: choices.pick(&[Pointer::Entry, Pointer::Push]) }
        }
        16 => Request::Stopping { channel },
        kind => {
            let aperture = choices.pick(&[Aperture::Window, Aperture::Bar1, Aperture::Bar3]);
            let width = choices.pick(&[Width::Double, Width::Word, Width::Half, Width::Byte]);
            let field = choices.word_like(&[0, 8, 0x18, 0x48, 0x200, 0x208, 0xffd]);
            let offset = (structure + u64::from(field)) % aperture.bytes();
            let offset = offset.min(aperture.bytes() - width as u64) as u32;
            match kind {
                17 => Request::Read { aperture, offset, width },
                _ => Request::Write { aperture, offset, width, value: value(choices, structures) },
            }
        }
    }
}

/// Something to store in an instance block, a directory or a table.
pub(crate) fn value(choices: &mut Choices, structures: &[u64]) -> u64 {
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

fn take_events(frontend: &Frontend, mut each: impl FnMut(Event)) {
    // A ring that has been scribbled on gives back anything.
    std::iter::from_fn(|| frontend.receive()).flat_map(Event::decode).for_each(&mut each);
    frontend.consume();
    frontend.notify();
}

/// Grants something other than what was asked for, or takes a grant back early.
fn disobey(frontend: &Frontend, event: Event, choices: &mut Choices) {
    let (Event::Grant { slot, frame }, Some(a3)) = (event, frontend.backend()) else { return };
    let to = if choices.one_in(4) { choices.byte().into() } else { a3 };
    let frame = choices.word_like(&[frame, 0]);
    frontend.grant(slot, Grant { to, frame, read_only: choices.one_in(4) });
    frontend.revoke(choices.byte().into());
}

fn break_protocol(frontend: &Frontend, choices: &mut Choices) {
    if choices.one_in(2) {
        let raw: Raw = [choices.word(), choices.word_like(&[0, 1]), choices.word(), choices.word()];
        if let Ok((request, answer)) = Request::decode(raw) {
            assert_eq!(Request::decode(request.encode(answer)), Ok((request, answer)));
        }
        frontend.send(raw);
    } else {
        let word = choices.pick(&INDICES);
        let step = choices.word_like(&[1, 100, 128, 129, 512, u32::MAX]);
        frontend.scribble(word, frontend.ring_words()[word].wrapping_add(step));
    }
    frontend.notify();
}
