//! Suspend and resume, which nouveau does around a Xen save.

use super::{Bus, Driver, Result, VGA_BYTES, channel::table_entry, registers as reg};

/// The registers that are set once, and point into memory.
const POINTERS: [u32; 3] = [reg::FLUSH_PAGE, reg::BAR3_INSTANCE, reg::BAR1_INSTANCE];

/// What a suspended driver keeps of its GPU.
#[derive(Clone, Debug)]
pub struct Suspended {
    pointers: [u32; POINTERS.len()],
    /// Each word of VRAM that is not zero, with its address.
    vram: Vec<(u64, u32)>,
}

impl<B: Bus> Driver<B> {
    /// Unbinds every channel, whatever it has queued, and copies VRAM out.
    pub fn suspend(&mut self) -> Result<Suspended> {
        let ids: Vec<u8> = self.fifo.channels.keys().copied().collect();
        ids.iter().try_for_each(|&id| self.stop_channel(id))?;
        self.commit_playlist_of(&[])?;
        ids.iter().for_each(|&id| self.write(table_entry(id), 0));
        self.write(reg::INTERRUPT_ENABLE, 0);

        let addresses = (VGA_BYTES..self.memory.history.used_up_to).step_by(4);
        let vram = addresses.map(|at| (at, self.peek(at))).filter(|(_, word)| *word != 0).collect();
        Ok(Suspended { vram, pointers: POINTERS.map(|register| self.read(register)) })
    }

    /// Goes on, with the same GPU or with one whose VRAM holds only zeros.
    pub fn resume(&mut self, suspended: &Suspended) -> Result<()> {
        self.apertures.window = None;
        self.write(reg::ENABLE, u32::MAX);
        suspended.vram.iter().for_each(|&(address, word)| self.poke(address, word));
        for (register, value) in POINTERS.into_iter().zip(suspended.pointers) {
            self.write(register, value);
        }
        self.reset_fifo();
        self.start_graph()?;
        self.write(reg::INTERRUPT_MASK, reg::UNIT_FIFO | reg::UNIT_GRAPH);
        self.write(reg::INTERRUPT_ENABLE, 1);
        // The interrupt for work that finished during the suspend is lost.
        self.read_fences();
        let live = self.fifo.channels.values().filter(|state| state.killed.is_none());
        let channels: Vec<_> = live.map(|state| state.channel).collect();
        channels.into_iter().try_for_each(|channel| self.start_channel(channel))
    }
}
