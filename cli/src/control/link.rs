//! The xenstore keys that join one device model to one A3, as `docs/protocol.md` gives them.
//!
//! Invariant: orders are in directories that only dom0 can write.

use std::time::Duration;

use gxen_protocol::{GuestOrders, keys};

use super::{Host, key_of};
use crate::error::{Error, Result};
use crate::xen::{DomId, Edit};

const INITIALISING: u8 = 1;
const CONNECTED: u8 = 4;
/// Covers the device model's boot and the clearing of its VRAM, on an emulated CPU too.
const CONNECT_LIMIT: Duration = Duration::from_secs(300);

/// A device model and its A3.
#[derive(Clone, Copy, Debug)]
pub struct Link {
    /// The backend.
    pub a3: DomId,
    /// The frontend.
    pub model: DomId,
}

/// The edits that give a domain its directory of orders, provided that it still exists.
pub fn orders_directory(domain: DomId) -> [Edit; 2] {
    let path = key_of(domain, keys::ORDERS);
    [Edit::Require(key_of(domain, "name")), Edit::Directory { path, owner: 0, reader: domain }]
}

/// The directory of all of an A3's backends.
pub fn backends(a3: DomId) -> String {
    key_of(a3, &format!("backend/{}", keys::DEVICE))
}

impl Link {
    fn frontend(self) -> String {
        key_of(self.model, &format!("device/{}/0", keys::DEVICE))
    }

    fn backend(self) -> String {
        format!("{}/{}/0", backends(self.a3), self.model)
    }

    /// The key of A3's orders for this guest.
    pub fn orders(self) -> String {
        format!("{}/{}", key_of(self.a3, keys::GUEST), self.model)
    }

    /// The key of A3's report on this guest.
    pub fn report(self) -> String {
        format!("{}/{}", key_of(self.a3, keys::GUEST_STATUS), self.model)
    }

    /// The edit that gives A3 its orders for this guest.
    pub fn order(self, orders: &GuestOrders) -> Edit {
        Edit::Write(self.orders(), orders.to_string().into())
    }

    /// The edits that make the link. The frontend starts afresh, as only an earlier A3 could
    /// read its old keys.
    pub fn attach(self, orders: &GuestOrders) -> Vec<Edit> {
        let (front, back) = (self.frontend(), self.backend());
        let mut edits = Vec::from(orders_directory(self.a3));
        edits.extend([
            Edit::Require(key_of(self.model, "name")),
            Edit::Remove(front.clone()),
            Edit::Directory { path: front.clone(), owner: self.model, reader: self.a3 },
            Edit::set(&front, "backend", &back),
            Edit::set(&front, "backend-id", self.a3),
            Edit::set(&front, "state", INITIALISING),
            Edit::Directory { path: back.clone(), owner: self.a3, reader: self.model },
            Edit::set(&back, "frontend", &front),
            Edit::set(&back, "frontend-id", self.model),
            Edit::set(&back, "state", INITIALISING),
            self.order(orders),
        ]);
        edits
    }

    /// The edits that make A3 free all that the guest holds.
    pub fn detach(self) -> [Edit; 2] {
        [Edit::Remove(self.orders()), Edit::Remove(format!("{}/{}", backends(self.a3), self.model))]
    }
}

impl Host {
    /// Every link that an A3 has orders for, whoever wrote them.
    pub(super) fn links(&mut self, a3: DomId) -> Result<Vec<(Link, GuestOrders)>> {
        let mut links = Vec::new();
        for name in self.store.list(&key_of(a3, keys::GUEST))? {
            let Ok(model) = name.parse() else { continue };
            let link = Link { a3, model };
            links.extend(self.value(&link.orders())?.map(|orders| (link, orders)));
        }
        Ok(links)
    }

    /// Whether A3 has the link's ring.
    pub(super) fn is_connected(&mut self, link: Link) -> Result<bool> {
        Ok(self.value(&format!("{}/state", link.backend()))? == Some(CONNECTED))
    }

    /// Why A3 refused or closed the link, if it did.
    pub(super) fn link_error(&mut self, link: Link) -> Result<Option<String>> {
        self.text(&format!("{}/{}", link.backend(), keys::ERROR))
    }

    /// Waits until the device model serves its guest's PCI function.
    pub(super) fn await_connection(&mut self, link: Link) -> Result<()> {
        const ADVICE: &str = "see `xl dmesg` and the console logs in /var/log/xen/console";
        let state = format!("{}/state", link.frontend());
        let connected = self.wait_for(&[state.clone(), link.backend()], CONNECT_LIMIT, |host| {
            if let Some(why) = host.link_error(link)? {
                let what = format!("A3 refused the guest: {why}");
                return Err(Error::failed(what, "`gxen list` shows what the GPU has left"));
            }
            for (id, role) in [(link.model, "the device model"), (link.a3, "A3")] {
                if !host.is_alive(id)? {
                    return Err(Error::failed(
                        format!("{role} stopped before it connected"),
                        ADVICE,
                    ));
                }
            }
            Ok((host.value(&state)? == Some(CONNECTED)).then_some(()))
        })?;
        connected.ok_or_else(|| {
            let seconds = CONNECT_LIMIT.as_secs();
            Error::failed(format!("the device model did not connect within {seconds} s"), ADVICE)
        })
    }
}
