//! Checks that a guest's work cannot reach the graphics context that A3 keeps for it.
//!
//! A killed channel proves nothing if the commands or the address were wrong. So each access
//! is first made to a word of our own, and the ring just below the context must be readable.
//! What is written is 0, to a word that is 0 in any context that has run.

#[cfg(test)]
mod tests;

use crate::Result;
use crate::raw::commands;
use crate::raw::drm::{Channel, Outcome};

/// A3's directory entry, and the layout of what it maps there (`a3/mediator/src/memory/arena.rs`).
/// `tests.rs` holds these to what A3 does.
const RESERVED: u64 = (1 << 40) - (1 << 27);
const ATTRIBUTE_BUFFER: u64 = 0xa_0000;
const ATTRIBUTE_BYTES_PER_TPC: u64 = 0x6480;
const CONTEXT_IN_CHANNEL: u64 = 0x4000;
const BIG_PAGE: u64 = 128 << 10;

/// Words of the shared buffer: a shader, a word that stays 0, a word to write, and commands.
const CODE: usize = 0;
const ZERO: usize = 256;
const OWN: usize = 260;
const COMMANDS: usize = 512;

#[derive(Clone, Copy)]
enum Access {
    CopyFrom,
    CopyTo,
    Release,
    Store,
}

const ACCESSES: [(&str, Access); 4] = [
    ("M2MF read", Access::CopyFrom),
    ("M2MF write", Access::CopyTo),
    ("semaphore release", Access::Release),
    ("shader store", Access::Store),
];

pub fn run() -> Result<()> {
    let mut allowed = 0;
    for (name, access) in ACCESSES {
        let mut channel = Channel::open(&[commands::M2MF, commands::COMPUTE])?;
        let context = first_context(channel.tpcs()?);
        if attempt(&mut channel, Access::CopyFrom, context - 4)? == Outcome::Killed {
            return Err("A3's ring is not where it should be: is this a guest of Gxen?".into());
        }
        if !works(&mut channel, access)? {
            return Err(format!("cannot tell: the {name} fails even on our own memory").into());
        }
        match attempt(&mut channel, access, context)? {
            Outcome::Killed => println!("{name}: stopped"),
            Outcome::Finished => {
                println!("{name}: NOT STOPPED");
                allowed += 1;
            }
        }
    }
    match allowed {
        0 => Ok(()),
        _ => Err(format!("{allowed} kinds of access to a privileged page were not stopped").into()),
    }
}

fn first_context(tpcs: u32) -> u64 {
    let buffers_end = ATTRIBUTE_BUFFER + u64::from(tpcs) * ATTRIBUTE_BYTES_PER_TPC;
    RESERVED + buffers_end.next_multiple_of(BIG_PAGE) + CONTEXT_IN_CHANNEL
}

/// Whether the access clears a word of our own.
fn works(channel: &mut Channel, access: Access) -> Result<bool> {
    channel.write(ZERO, &[0]);
    channel.write(OWN, &[!0]);
    let address = channel.address(if matches!(access, Access::CopyFrom) { ZERO } else { OWN });
    Ok(attempt(channel, access, address)? == Outcome::Finished && channel.read(OWN) == 0)
}

fn attempt(channel: &mut Channel, access: Access, address: u64) -> Result<Outcome> {
    let words = match access {
        Access::CopyFrom => commands::copy(address, channel.address(OWN)),
        Access::CopyTo => commands::copy(channel.address(ZERO), address),
        Access::Release => commands::release(address),
        Access::Store => channel.load_shader(CODE, &commands::store_shader(address))?,
    };
    channel.run(COMMANDS, &words)
}
