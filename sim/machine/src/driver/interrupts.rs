//! The interrupt handler, and recovery from faults.

use super::{Bus, Driver, Fault, Result, registers as reg};

const FIFO_MMU_FAULT: u32 = 1 << 28;
const FIFO_PBDMA: u32 = 1 << 29;
const FIFO_ENGINE: u32 = 1 << 31;
/// The PBDMA errors for which nouveau kills the channel.
const PBDMA_FATAL: u32 = 0xc67f_e000;
const PBDMA_RESUME: u32 = 0x8060_0008;
/// A bad method, class or value.
const GRAPH_METHOD_ERRORS: u32 = 1 << 4 | 1 << 5 | 1 << 20;
const GRAPH_BUSY: u32 = 1 << 28;
const METHOD_AND_SUBCHANNEL: u32 = 0x7_3ffc;
const CHANNEL_MASK: u32 = 0x7f;

fn bits(mask: u32) -> impl Iterator<Item = u32> {
    (0..32).filter(move |bit| mask >> bit & 1 != 0)
}

impl<B: Bus> Driver<B> {
    /// Every fault that an interrupt has reported since the driver was loaded.
    pub fn faults(&self) -> &[Fault] {
        &self.faults
    }

    /// A line for each, with every register that nouveau would print.
    pub fn log(&self) -> &[String] {
        &self.log
    }

    /// Runs the interrupt handler if an interrupt has arrived.
    pub fn handle_interrupts(&mut self) -> Result<()> {
        if !self.bus.take_interrupt() {
            return Ok(());
        }
        self.write(reg::INTERRUPT_ENABLE, 0);
        self.write(reg::MSI_REARM, 0);
        let units = self.read(reg::INTERRUPTS);
        if units == u32::MAX {
            return Err(super::Error::NoDevice { id: units });
        }
        if units & reg::UNIT_GRAPH != 0 {
            self.graph_interrupt();
        }
        if units & reg::UNIT_FIFO != 0 {
            self.fifo_interrupt()?;
        }
        self.write(reg::INTERRUPT_ENABLE, 1);
        Ok(())
    }

    fn graph_interrupt(&mut self) {
        let status = self.read(reg::GRAPH_INTERRUPTS);
        let (method, data) = (self.read(reg::GRAPH_METHOD), self.read(reg::GRAPH_DATA));
        let (method, data) =
            if status & GRAPH_METHOD_ERRORS != 0 { (method, data) } else { (0, 0) };
        self.faults.push(Fault::Method { status, method, data });
        self.explain_graph_error(status, method);
        self.write(reg::GRAPH_INTERRUPTS, status);
        self.write(reg::GRAPH_CONTROL, super::graph::RUNNING);
    }

    fn fifo_interrupt(&mut self) -> Result<()> {
        let status = self.read(reg::FIFO_INTERRUPTS);
        if status & FIFO_ENGINE != 0 {
            for register in bits(self.read(reg::ENGINE_UNITS)).map(|engine| 4 * engine) {
                let pending = self.read(reg::ENGINE_INTERRUPTS + register);
                self.write(reg::ENGINE_INTERRUPTS + register, pending);
            }
            self.read_fences();
        }
        if status & FIFO_MMU_FAULT != 0 {
            bits(self.read(reg::FAULT_UNITS)).try_for_each(|unit| self.mmu_fault(unit))?;
        }
        if status & FIFO_PBDMA != 0 {
            bits(self.read(reg::PBDMA_UNITS)).try_for_each(|unit| self.pbdma_error(unit))?;
        }
        let others = status & !(FIFO_ENGINE | FIFO_MMU_FAULT | FIFO_PBDMA);
        if others != 0 {
            self.write(reg::FIFO_INTERRUPTS, others);
        }
        Ok(())
    }

    fn mmu_fault(&mut self, unit: u32) -> Result<()> {
        let [instance, low, high, info] =
            [0, 4, 8, 12].map(|word| self.read(reg::FAULTS + 16 * unit + word));
        self.write(reg::FAULT_UNITS, 1 << unit);
        let mut channels = self.fifo.channels.values().map(|state| state.channel);
        let channel = channels.find(|channel| channel.instance.address >> 12 == instance.into());
        let channel = channel.map(|channel| channel.id);
        let address = u64::from(high) << 32 | u64::from(low);
        let fault = Fault::Mmu { channel, unit, info, address };
        self.faults.push(fault);
        self.log.push(fault.to_string());
        channel.map_or(Ok(()), |id| self.kill(id, fault))
    }

    fn pbdma_error(&mut self, unit: u32) -> Result<()> {
        let stride = unit * reg::PBDMA_STRIDE;
        let status = self.read(reg::PBDMA_INTERRUPTS + stride);
        let channel = (self.read(reg::PBDMA_CHANNEL + stride) & CHANNEL_MASK) as u8;
        let method = self.read(reg::PBDMA_METHOD + stride) & METHOD_AND_SUBCHANNEL;
        let data = self.read(reg::PBDMA_DATA + stride);
        self.log.push(format!("PBDMA{unit} {status:#x}: method {method:#x}, data {data:#x}"));
        let fault = Fault::Pushbuffer { channel, status };
        self.faults.push(fault);
        let fatal = status & PBDMA_FATAL != 0 && !self.skips_bad_commands;
        if fatal {
            self.clear_runnable(channel);
        }
        self.write(reg::PBDMA_METHOD + stride, PBDMA_RESUME);
        self.write(reg::PBDMA_INTERRUPTS + stride, status);
        self.write(reg::PBDMA_UNITS, 1 << unit);
        if fatal { self.kill(channel, fault) } else { Ok(()) }
    }

    /// nouveau's recovery: the channel stays bound until it is closed, but never runs again.
    fn kill(&mut self, id: u8, fault: Fault) -> Result<()> {
        let Some(state) = self.fifo.channels.get_mut(&id) else { return Ok(()) };
        state.killed.get_or_insert(fault);
        self.write(reg::BLOCK, u32::MAX);
        self.clear_runnable(id);
        if self.read(reg::GRAPH_CHANNEL) & (GRAPH_BUSY | CHANNEL_MASK) == GRAPH_BUSY | u32::from(id)
        {
            self.start_graph()?;
        }
        self.commit_playlist()?;
        self.modify(reg::FAULT_CLEAR, 0, 0);
        self.write(reg::BLOCK, 0);
        Ok(())
    }
}
