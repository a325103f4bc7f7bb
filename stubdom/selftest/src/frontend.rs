//! A device model that goes wrong in one chosen way, for A3 to cope with.

use core::sync::atomic::Ordering;

use gxen_grant::ring::LINK_PAGES;
use gxen_protocol::{VERSIONS, keys};
use gxen_stubdom::event::{self, Port};
use gxen_stubdom::store::Store;
use gxen_stubdom::{Error, SharedPages, grant, heap};
use gxen_xenbus::State;

const DIRECTORY: &str = "device/vgpu/0";

static RING: SharedPages<LINK_PAGES> = SharedPages::new();

/// Connects to A3 as far as the mistake allows, and makes it. Returns once A3 has closed the link.
pub fn attach(mistake: &str, store: &mut Store) -> Result<(), Error> {
    heap::init()?;
    store.watch(DIRECTORY, 0)?;
    let backend: alloc::string::String = loop {
        match store.parse(format_args!("{DIRECTORY}/backend")) {
            Ok(backend) => break backend,
            Err(_) => await_change(store)?,
        }
    };
    let a3 = store.parse(format_args!("{DIRECTORY}/backend-id"))?;
    store.watch(format_args!("{backend}/state"), 0)?;
    await_state(store, &backend, &[State::InitWait])?;

    let (ring, port) = (grant::share(&RING, a3, grant::FIRST_REFERENCE)?, Port::offer(a3)?);
    port.set_masked(true);
    let others = [(keys::EVENT_CHANNEL, port.number()), (keys::VERSION, VERSIONS[0])];
    for (key, value) in keys::RING_REFS.into_iter().zip(ring).chain(others) {
        let value = if mistake.strip_prefix("bad-") == Some(key) { u32::MAX } else { value };
        store.write(format_args!("{DIRECTORY}/{key}"), value)?;
    }
    State::Initialised.write(store, DIRECTORY)?;
    await_state(store, &backend, &[State::Connected, State::Closed])?;

    log::info!("going wrong: {mistake}");
    match mistake {
        "bad-index" => {
            RING.words().iter().for_each(|word| word.store(1 << 31, Ordering::Relaxed));
            port.notify();
        }
        "signal-storm" => loop {
            port.notify();
        },
        "state-storm" => loop {
            State::Initialising.write(store, DIRECTORY)?;
            State::Initialised.write(store, DIRECTORY)?;
        },
        "crash" => panic!("as asked"),
        _ => {}
    }
    await_state(store, &backend, &[State::Closed])?;
    // This fails if A3 has kept any page mapped.
    grant::share(&RING, a3, grant::FIRST_REFERENCE).map(drop)
}

fn await_state(store: &mut Store, backend: &str, states: &[State]) -> Result<(), Error> {
    while !states.contains(&State::read(store, backend)?) {
        await_change(store)?;
    }
    Ok(())
}

fn await_change(store: &mut Store) -> Result<(), Error> {
    while !store.poll()? && !store.any_fired() {
        event::wait(None);
    }
    store.take_fired().for_each(drop);
    Ok(())
}
