//! An image that checks what only Xen can show of the runtime. Its command line names the check.
//!
//! `services` must log `passed` and power off. `frontend MISTAKE` plays a faulty device model.
//! Every other check must crash.
#![cfg_attr(panic = "abort", no_std, no_main)]

extern crate alloc;

mod faults;
mod frontend;
mod services;

use gxen_stubdom::{Boot, Error};

gxen_stubdom::entry!(run);

fn run(mut boot: Boot) -> Result<(), Error> {
    let line = boot.command_line.trim();
    match line.strip_prefix("frontend ") {
        Some(mistake) => frontend::attach(mistake, &mut boot.store)?,
        None if line == "services" => services::check(&mut boot)?,
        None => faults::cause(line, &boot)?,
    }
    log::info!("passed");
    Ok(())
}
