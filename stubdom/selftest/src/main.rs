//! An image that checks what only Xen can show of the runtime. Its command line names the check.
//!
//! `services` must log `passed` and power off. Every other check must crash before it does.
#![cfg_attr(panic = "abort", no_std, no_main)]

extern crate alloc;

mod faults;
mod services;

use gxen_stubdom::{Boot, Error};

gxen_stubdom::entry!(run);

fn run(mut boot: Boot) -> Result<(), Error> {
    match boot.command_line.trim() {
        "services" => services::check(&mut boot)?,
        fault => faults::cause(fault, &boot)?,
    }
    log::info!("passed");
    Ok(())
}
