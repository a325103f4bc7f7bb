//! BAR1 and BAR3, the CPU's windows onto memory.

use crate::fifo::FaultUnit;
use crate::memory::{Fault, Physical, Port, Space};
use crate::words::bit;
use crate::{Bar, Bus, Gpu, Origin, Unit};

const PAGED: u32 = 31;

#[derive(Debug, Default)]
pub(crate) struct Window {
    /// The register that names its instance block.
    pub binding: u32,
    /// What that block held when the window was last used after a bind or a flush.
    pub space: Option<Space>,
}

impl Window {
    pub fn bound(binding: u32) -> Self {
        Self { binding, space: None }
    }
}

impl Gpu {
    /// Reads within one page. A fault leaves `data` as it is.
    pub(crate) fn read_window(
        &mut self,
        bus: &mut dyn Bus,
        bar: Bar,
        offset: u64,
        data: &mut [u8],
    ) {
        self.through_window(bus, bar, offset, |port, linear| match linear {
            Some(at) => {
                port.read_physical(at, data);
                Ok(())
            }
            None => port.read(offset, data),
        });
    }

    /// Writes within one page.
    pub(crate) fn write_window(&mut self, bus: &mut dyn Bus, bar: Bar, offset: u64, data: &[u8]) {
        self.through_window(bus, bar, offset, |port, linear| match linear {
            Some(at) => {
                port.write_physical(at, data);
                Ok(())
            }
            None => port.write(offset, data),
        });
        if bar == Bar::Bar1
            && let Some(channel) = self.fifo.doorbell_at(offset, data.len())
        {
            self.memory.counters.doorbells += 1;
            self.fetch_put(bus, channel);
        }
    }

    /// Makes an access and reports its fault. An unpaged window gives `access` the address.
    fn through_window(
        &mut self,
        bus: &mut dyn Bus,
        bar: Bar,
        offset: u64,
        access: impl FnOnce(&mut Port<'_>, Option<Physical>) -> Result<(), Fault>,
    ) {
        let (window, unit, fault_unit) = match bar {
            Bar::Bar1 => (&mut self.windows[0], Unit::Bar1 { offset }, FaultUnit::Bar1),
            _ => (&mut self.windows[1], Unit::Bar3 { offset }, FaultUnit::Bar3),
        };
        let instance = Physical::from_register(window.binding);
        let mut port = self.memory.port(bus, unit);
        let result = if bit(window.binding, PAGED) {
            port.origin = Origin { instance: Some(instance.address), ..port.origin };
            port.privileged = true;
            let load = || port.as_unit(Unit::PageWalk, true).read_space(instance);
            port.space = *window.space.get_or_insert_with(load);
            access(&mut port, None)
        } else {
            access(&mut port, Some(Physical { address: offset, system: false }))
        };
        if let Err(fault) = result {
            self.raise_fault(bus, fault_unit, instance, fault);
        }
    }
}
