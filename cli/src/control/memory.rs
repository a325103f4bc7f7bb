//! Finding the memory that Xen spends on Gxen, before it does.
//!
//! `xl` frees only what it has counted, and takes whatever is free for the next domain. So what
//! guests have yet to map is found again whenever a domain has come.

use gxen_protocol::layout::a3_guest_bytes;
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

    /// The options of a GPU's A3, and the orders of each guest that it has or is to get.
    fn tenants(&mut self, gpu: Bdf) -> Result<(Options, Vec<GuestOrders>)> {
        let mut records = self.records()?;
        records.retain(|record| record.gpu == gpu);
        let mut all: Vec<_> = records.iter().map(|record| record.orders).collect();
        if let Some(a3) = self.a3(gpu)? {
            let links = self.links(a3.id)?.into_iter();
            let by_hand = links.filter(|(it, _)| records.iter().all(|r| r.model != Some(it.model)));
            all.extend(by_hand.map(|(_, orders)| orders));
        }
        Ok((self.options_of(gpu)?, all))
    }

    /// What Xen would spend if every guest mapped all that it may.
    pub(super) fn mapping_reserve(&mut self) -> Result<u64> {
        let mut bytes = 0;
        for gpu in self.gpus()? {
            let (options, all) = self.tenants(gpu.bdf)?;
            bytes += all.iter().map(|orders| sizing::mapping_bytes(&options, orders)).sum::<u64>();
        }
        Ok(bytes)
    }

    /// Lets a GPU's A3 grow by the share of each of its guests, and of one that may be attached by
    /// hand. What it has now may still be that of guests which have gone, so it counts apart.
    pub(super) fn let_a3_grow(&mut self, gpu: Bdf) -> Result<()> {
        let Some(a3) = self.a3(gpu)? else { return Ok(()) };
        let (options, all) = self.tenants(gpu)?;
        let shares: u64 = all.iter().map(|orders| sizing::share_bytes(&options, orders)).sum();
        let limit = a3.memory_bytes.max(A3_MEMORY_BYTES) + shares + a3_guest_bytes(&options) + MIB;
        self.xen.limit_memory(a3.id, limit)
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
