//! A3: the driver domain that owns the GPU.
//!
//! It has power over no domain. `gxen-mediator` shares the GPU; this crate ties it to Xen.
#![cfg_attr(panic = "abort", no_std, no_main)]
#![deny(unsafe_code)]
#![deny(clippy::unwrap_used, clippy::expect_used, clippy::panic, clippy::unreachable)]
#![deny(clippy::indexing_slicing, clippy::string_slice)]

extern crate alloc;

mod allowance;
mod backend;
mod control;
mod heaps;
mod platform;
mod transfer;

use alloc::format;
use alloc::string::String;
use core::fmt::Display;

use gxen_mediator::Mediator;
use gxen_profile::Profile;
use gxen_protocol::{Options, keys};
use gxen_stubdom::pci::{Device, Interrupt};
use gxen_stubdom::store::Store;
use gxen_stubdom::{Boot, Error, event, heap, time};

use control::{Control, Ending, Next};
use platform::Xen;

/// For all that is no guest's: the DMA pages, and a few KiB for each link.
const OWN_HEAP_BYTES: usize = 3 << 20;

gxen_stubdom::entry!(run);

/// The mediator with its surroundings.
struct A3 {
    mediator: Mediator,
    xen: Xen,
    device: Device,
}

fn run(mut boot: Boot) -> Result<(), String> {
    heap::init_within(OWN_HEAP_BYTES).map_err(failed("no heap"))?;
    serve(&mut boot).inspect_err(|error| {
        let _ = boot.store.write(keys::STATE, format_args!("failed: {error}"));
    })
}

fn serve(Boot { command_line, ramdisk, store }: &mut Boot) -> Result<(), String> {
    let options: Options = command_line.parse().map_err(failed("bad command line"))?;
    if ramdisk.is_empty() {
        return Err("no board profile: set `ramdisk` in the xl file".into());
    }
    let profile = Profile::parse(ramdisk).map_err(failed("bad board profile"))?;

    let device = Device::connect(store).map_err(failed("no GPU"))?;
    let mut xen = Xen::new(&device).map_err(failed("cannot map the GPU"))?;
    let interrupt = device.start().map_err(failed("cannot enable the GPU"))?;
    let mediator = match Mediator::start(&mut xen, profile, options) {
        Ok(mediator) => mediator,
        Err(error) => {
            let _ = device.stop(interrupt);
            return Err(failed("cannot start the GPU")(error));
        }
    };

    let mut a3 = A3 { mediator, xen, device };
    let result = mediate(&mut a3, store, &interrupt).map_err(failed("cannot take orders"));
    if result == Ok(Ending::Abandon) {
        return Err("dom0 has taken the GPU away".into());
    }
    a3.mediator.stop(&mut a3.xen);
    result.and(a3.device.stop(interrupt).map_err(failed("cannot disable the GPU")))
}

/// Runs until dom0 ends it. Each step of a turn is bounded, so none starves another.
fn mediate(a3: &mut A3, store: &mut Store, interrupt: &Interrupt) -> Result<Ending, Error> {
    let mut control = Control::start(a3, store)?;
    log::info!("ready, with {} KiB of heap free", heap::free_bytes() >> 10);
    loop {
        if interrupt.take() {
            a3.mediator.interrupt();
        }
        a3.xen.take_signals().for_each(|link| a3.mediator.signal(link));
        let due = a3.mediator.turn(&mut a3.xen);
        match control.turn(a3, store)? {
            Next::Again => {}
            Next::SleepUntil(tick) => match due.into_iter().chain(tick).min() {
                Some(deadline) if deadline <= time::now() => {}
                deadline => _ = event::wait(deadline),
            },
            Next::End(ending) => return Ok(ending),
        }
    }
}

fn failed<E: Display>(what: &str) -> impl Fn(E) -> String {
    move |error| format!("{what}: {error}")
}
