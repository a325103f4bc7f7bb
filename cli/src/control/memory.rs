//! Finding the memory that Xen spends on Gxen, before it does.
//!
//! `xl` frees only what it has counted, and takes whatever is free for the next domain. So what
//! guests have yet to map is found again whenever a domain has come.

use gxen_protocol::layout::{A3_BASE_BYTES, a3_guest_bytes};
use gxen_protocol::{GuestOrders, Options};

use super::Host;
use super::sizing::{self, A3_MEMORY_BYTES};
use crate::config::bdf::Bdf;
use crate::config::units::{MIB, show_size};
use crate::error::{Error, Kind, Result};

impl Host {
    /// Sees to it that Xen has this much free for `what`, or says how much is missing.
    pub(super) fn afford(&mut self, what: &str, bytes: u64) -> Result<()> {
        let missing = self.xen.find_memory(bytes)?;
        if missing == 0 {
            return Ok(());
        }
        let [needed, missing] = [bytes, missing].map(|it| show_size(it.next_multiple_of(MIB)));
        Err(Error::new(
            Kind::NoRoom,
            format!("Xen needs {needed} of free memory for {what}, and {missing} are missing"),
            "give a guest less memory or mapped_ram, shut a domain down, or shrink dom0",
        ))
    }

    /// Adds up a cost over the guests that a GPU's A3 has or is to get.
    fn total(&mut self, gpu: Bdf, cost: fn(&Options, &GuestOrders) -> u64) -> Result<u64> {
        let mut records = self.records()?;
        records.retain(|record| record.gpu == gpu);
        let mut all: Vec<_> = records.iter().map(|record| record.orders).collect();
        if let Some(a3) = self.a3(gpu)? {
            let links = self.links(a3.id)?.into_iter();
            let by_hand = links.filter(|(it, _)| records.iter().all(|r| r.model != Some(it.model)));
            all.extend(by_hand.map(|(_, orders)| orders));
        }
        let options = self.options_of(gpu)?;
        Ok(all.iter().map(|orders| cost(&options, orders)).sum())
    }

    /// What Xen would spend if every guest mapped all that it may.
    pub(super) fn mapping_reserve(&mut self) -> Result<u64> {
        self.gpus()?.iter().map(|gpu| self.total(gpu.bdf, sizing::mapping_bytes)).sum()
    }

    /// Lets a GPU's A3 grow by the share of each of its guests, and of one that may be attached by
    /// hand. What it has now may still be that of guests which have gone, so it counts apart.
    pub(super) fn let_a3_grow(&mut self, gpu: Bdf) -> Result<()> {
        let Some(a3) = self.a3(gpu)? else { return Ok(()) };
        let shares = self.total(gpu, sizing::share_bytes)? + a3_guest_bytes(&self.options_of(gpu)?);
        let limit = a3.memory_bytes.max(A3_MEMORY_BYTES) + shares + MIB;
        self.xen.limit_memory(a3.id, limit)
    }

    /// Finds the shares that a new A3 has yet to take for the guests of its predecessor.
    pub(super) fn find_shares(&mut self, gpu: Bdf) -> Result<()> {
        self.let_a3_grow(gpu)?;
        let taken = self.a3(gpu)?.map_or(0, |a3| a3.memory_bytes.saturating_sub(A3_BASE_BYTES));
        let shares = self.total(gpu, sizing::share_bytes)?;
        self.afford("the guests of the new A3", shares.saturating_sub(taken))
    }

    /// Keeps memory ready for what the guests may yet do. Says so if there is none.
    pub(super) fn keep_memory_ready(&mut self) -> Result<()> {
        for gpu in self.gpus()? {
            self.let_a3_grow(gpu.bdf)?;
        }
        let reserve = self.mapping_reserve()?;
        self.afford("what guests may yet map for their GPUs", reserve)
    }
}
