//! Brings the runtime's services up, runs the image's main function, and ends the domain.

use core::fmt::Display;

use crate::event::{self, Port};
use crate::store::{self, Store};
use crate::sys::boot::{Exit, Start, exit};
use crate::sys::{paging, trap};
use crate::{Error, console};

/// What the domain was started with.
pub struct Boot {
    /// The `cmdline` of its xl file; empty if that is not UTF-8.
    pub command_line: &'static str,
    /// The `ramdisk` of its xl file; empty if there is none.
    pub ramdisk: &'static [u8],
    /// Its connection to xenstore.
    pub store: Store,
}

/// The body of [`entry!`](crate::entry).
#[doc(hidden)]
pub fn run<E: Display>(start: Start, main: impl FnOnce(Boot) -> Result<(), E>) -> ! {
    match prepare(start) {
        Ok(boot) => finish(main(boot)),
        Err(error) => finish(Err(error)),
    }
}

fn prepare(Start { command_line, ramdisk, console, store }: Start) -> Result<Boot, Error> {
    console::init(console.0, Port::adopt(console.1));
    trap::init()?;
    paging::protect()?;
    event::init()?;
    Ok(Boot { command_line, ramdisk, store: store::connect(store.0, Port::adopt(store.1)) })
}

/// Ends the domain with the result of its main function.
pub fn finish(result: Result<(), impl Display>) -> ! {
    if let Err(error) = result {
        log::error!("{error}");
        exit(Exit::Crash);
    }
    exit(Exit::PowerOff)
}
