//! Changes to running guests and GPUs. Each returns once A3 has taken it in.
//!
//! Invariant: the record changes with the orders, so a change outlasts a reboot of the guest
//! and a restart of A3.

use gxen_protocol::{GuestOrders, Options, Policy, keys};

use super::gpu::{Gpu, gpu_record};
use super::link::{Link, orders_directory};
use super::{Depth, Host, key_of};
use crate::config::bdf::Bdf;
use crate::error::{Error, Kind, Result};
use crate::text::cite;
use crate::xen::Edit;

impl Host {
    /// Changes a guest's orders. Returns whether an A3 has them now, rather than at its next start.
    pub fn adjust(&mut self, name: &str, change: impl FnOnce(&mut GuestOrders)) -> Result<bool> {
        let _lock = self.begin()?;
        let guest = self.guest(name, Depth::Gpus)?;
        let mut orders = guest.orders;
        change(&mut orders);
        let mut edits = Vec::new();
        for mut record in
            self.records()?.into_iter().filter(|record| record.orders.guest == orders.guest)
        {
            record.orders = orders;
            edits.extend(record.edits());
        }
        let mut told = None;
        for gpu in self.gpus()? {
            let Some(link) = guest.model.map(|model| Link { a3: gpu.a3.id, model }) else { break };
            if self.store.read(&link.orders())?.is_some() {
                edits.extend([Edit::Require(link.orders()), link.order(&orders)]);
                told = Some(gpu);
            }
        }
        self.store.commit(&edits)?;
        told.map_or(Ok(false), |gpu| self.gpu_status(gpu).map(|_| true))
    }

    /// Resets a guest's virtual GPU.
    pub fn reset(&mut self, name: &str) -> Result<()> {
        if self.adjust(name, |orders| orders.resets = orders.resets.wrapping_add(1))? {
            return Ok(());
        }
        let what = format!("{} is not attached to an A3", cite(name));
        Err(Error::new(Kind::Unavailable, what, "`gxen list` says why"))
    }

    /// Sets the policy of the named GPU, or of all.
    pub fn set_policy(&mut self, named: Option<Bdf>, policy: Policy) -> Result<()> {
        let _lock = self.begin()?;
        self.chosen_gpus(named)?.into_iter().try_for_each(|gpu| self.order_policy(gpu, policy))
    }

    pub(super) fn order_policy(&mut self, gpu: Gpu, policy: Policy) -> Result<()> {
        let mut edits = Vec::from(orders_directory(gpu.a3.id));
        edits.push(Edit::Write(key_of(gpu.a3.id, keys::POLICY), policy.to_string().into()));
        let record = gpu_record(gpu.bdf);
        if let Some(options) = self.value::<Options>(&format!("{record}/options"))? {
            edits.push(Edit::set(&record, "options", Options { policy, ..options }));
        }
        self.store.commit(&edits)?;
        self.gpu_status(gpu).map(drop)
    }
}
