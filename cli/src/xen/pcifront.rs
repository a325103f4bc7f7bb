//! Answers pciback for a PV domain that has stopped with a device still attached.
//!
//! To destroy such a domain, libxl asks its frontend to give the device back, and waits ten
//! seconds for an answer that cannot come. By then it has reset the device and taken it away, so
//! the answer vouches for nothing.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use super::{DomId, Edit, Socket, Store};
use crate::error::Result;

const CONNECTED: &[u8] = b"4";
const RECONFIGURING: &[u8] = b"7";
const RECONFIGURED: &[u8] = b"8";
/// How soon the stand-in notices that it is no longer needed.
const TICK: Duration = Duration::from_millis(100);

/// Runs `destroy`, and meanwhile plays the PCI frontend of the stopped domain `id`, if it had one.
pub fn stand_in<T>(id: DomId, destroy: impl FnOnce() -> T) -> T {
    let over = AtomicBool::new(false);
    thread::scope(|scope| {
        // If this fails, libxl only takes longer.
        scope.spawn(|| answer(&mut Socket::connect()?, id, &over));
        let result = destroy();
        over.store(true, Ordering::Relaxed);
        result
    })
}

fn answer(store: &mut impl Store, id: DomId, over: &AtomicBool) -> Result<()> {
    let backend = format!("/local/domain/0/backend/pci/{id}/0/state");
    let frontend = format!("/local/domain/{id}/device/pci/0/state");
    if store.read(&frontend)?.as_deref() != Some(CONNECTED) {
        return Ok(());
    }
    store.watch(&backend)?;
    for (question, reply) in [(RECONFIGURING, RECONFIGURING), (RECONFIGURED, CONNECTED)] {
        while store.read(&backend)?.as_deref() != Some(question) {
            while !store.wait(Some(TICK))? {
                if over.load(Ordering::Relaxed) {
                    return Ok(());
                }
            }
        }
        let write = Edit::Write(frontend.clone(), reply.into());
        store.commit(&[Edit::Require(frontend.clone()), write])?;
    }
    Ok(())
}
