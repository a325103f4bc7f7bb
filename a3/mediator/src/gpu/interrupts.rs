//! Reads and acknowledges the GPU's interrupts.

use std::vec::Vec;

use gxen_gf100::fault::{self, unit};
use gxen_gf100::mmu::{LAST_ADDRESS, PAGE};
use gxen_gf100::reg::{self, fifo, graph, pbdma, pmc};

use super::layout::{self, VramAddr};
use super::{Device, EngineError, RealId};
use crate::{LinkId, Platform};

/// Something that a channel did wrong.
#[derive(Debug)]
pub enum Trouble {
    /// An MMU fault.
    Page { unit: u8, info: u16, address: u64 },
    /// A PBDMA has skipped a command of it.
    Commands { unit: u8, status: u32, method: u32, data: u32 },
    /// PGRAPH has skipped a method, or trapped, and can go on.
    Engine(EngineError),
    /// PGRAPH has stopped for good, with this status.
    Stuck(u32),
}

/// A guest's channel, and what it did.
pub struct Culprit {
    pub link: LinkId,
    pub channel: u8,
    pub trouble: Trouble,
}

/// All that was pending.
#[derive(Default)]
pub struct Pending {
    /// Some channel has passed a fence.
    pub fence: bool,
    pub culprits: Vec<Culprit>,
}

fn bits(mask: u32) -> impl Iterator<Item = u32> {
    (0..32).filter(move |bit| mask >> bit & 1 != 0)
}

impl<P: Platform> Device<'_, P> {
    /// Acknowledges all that is pending. Call [`rearm`](Self::rearm) once it is dealt with.
    pub fn take_interrupts(&mut self) -> Pending {
        let mut pending = Pending::default();
        self.set(pmc::INTR_ENABLE, 0);
        self.platform.write_byte(pmc::MSI_REARM, 0xff);
        let units = self.status(pmc::INTR);
        if units & pmc::FIFO != 0 {
            let status = self.status(fifo::INTR);
            if status & fifo::INTR_FAULT != 0 {
                self.take_faults(&mut pending);
            }
            if status & fifo::INTR_PBDMA != 0 {
                self.take_pbdmas(&mut pending);
            }
            if status & fifo::INTR_ENGINE != 0 {
                for engine in bits(self.status(fifo::ENGINE_UNITS)) {
                    self.set(fifo::ENGINE_INTR + 4 * engine, !0);
                }
                pending.fence = true;
            }
        }
        if units & pmc::GRAPH != 0 {
            self.take_graph(&mut pending);
        }
        pending
    }

    pub fn rearm(&mut self) {
        self.set(pmc::INTR_ENABLE, 1);
    }

    /// Notes whose trouble it is. False if no guest has that channel.
    fn blame(&mut self, pending: &mut Pending, id: Option<RealId>, trouble: Trouble) -> bool {
        let holder = id.and_then(|id| self.gpu.channels.holder(id));
        let culprit = holder.map(|it| Culprit { link: it.link, channel: it.channel, trouble });
        pending.culprits.extend(culprit);
        holder.is_some()
    }

    fn instance(&mut self, register: u32) -> VramAddr {
        VramAddr(u64::from(self.status(register) & reg::INSTANCE_PAGE) * PAGE)
    }

    fn take_faults(&mut self, pending: &mut Pending) {
        for unit in bits(self.status(fifo::FAULT_UNITS)) {
            let record = fifo::FAULT + 16 * unit;
            let instance = self.instance(record);
            let [low, high, info] = [4, 8, 12].map(|word| self.platform.read(record + word));
            self.set(fifo::FAULT_UNITS, 1 << unit);
            let (unit, info) = (unit as u8, fault::pack(info));
            let address = (u64::from(high) << 32 | u64::from(low)) & LAST_ADDRESS;
            if [unit::BAR1, unit::BAR3].contains(&unit) {
                // A guest has used its slices while the GPU was being initialised.
                self.bind_bars();
            } else if instance == layout::COPIER.instance {
                self.fail("fault on the copy channel");
            } else {
                let id = self.gpu.channels.find(instance);
                self.blame(pending, id, Trouble::Page { unit, info, address });
            }
        }
    }

    fn take_pbdmas(&mut self, pending: &mut Pending) {
        for unit in bits(self.status(fifo::PBDMA_UNITS) & ((1 << pbdma::COUNT) - 1)) {
            let base = unit * pbdma::STRIDE;
            let status = self.status(base + pbdma::INTR);
            let id = RealId::new(self.status(base + pbdma::CHANNEL));
            let [method, data] =
                [pbdma::METHOD, pbdma::DATA].map(|at| self.platform.read(base + at));
            self.halt(id);
            self.blame(
                pending,
                Some(id),
                Trouble::Commands { unit: unit as u8, status, method, data },
            );
            self.set(base + pbdma::METHOD, pbdma::SKIP_METHOD);
            self.set(base + pbdma::INTR, status);
            self.set(fifo::PBDMA_UNITS, 1 << unit);
        }
    }

    fn take_graph(&mut self, pending: &mut Pending) {
        let status = self.status(graph::INTR);
        let instance = self.instance(graph::INSTANCE);
        let id = self.gpu.channels.find(instance);
        let Some(error) = self.read_error(status) else {
            // The engine stays stopped, so evicting its channel resets it.
            let id = self.on_engine().or(id);
            if !self.blame(pending, id, Trouble::Stuck(status)) {
                self.reset_engine();
            }
            return;
        };
        if let Some(id) = id.filter(|_| status & !graph::INTR_NOTIFY != 0) {
            self.halt(id);
            self.blame(pending, Some(id), Trouble::Engine(error));
        }
        self.set(graph::INTR, status);
        self.set(graph::ACCESS, graph::RESUME);
    }
}
