//! Runs a profile's steps on the GPU.
//!
//! Invariant: every wait has a deadline.

use gxen_gf100::{Clock, Mmio};

use crate::board::{chip_id, is_posted};
use crate::{Condition, Error, Profile, Section, Step};

/// How long a poll may take, as in nouveau.
const POLL_NS: u64 = 2_000_000_000;
const FLUSH_PAGE_UNIT: u32 = 256;
const PAGE_BYTES: u64 = 4096;

/// A part of the initialisation. Each works on a cold GPU and on one left in any state.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    /// Everything below the engines, which it stops. The caller sets up PFIFO and the BARs next.
    Board,
    /// Resets and starts copy engine 0.
    Copy,
    /// Resets and starts PGRAPH, and disturbs no other engine.
    Graph,
}

/// Where the GPU's own buffers go. Both addresses are multiples of 4 KiB.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Placement {
    /// The start of [`Profile::scratch_bytes`] of VRAM, to be cleared before a channel runs.
    pub vram: u64,
    /// The bus address of a page of system memory that the GPU may read and write.
    pub flush_page: u64,
}

impl Profile<'_> {
    /// Runs one stage, on a GPU that [`check_board`](Self::check_board) has accepted.
    pub fn replay(
        &self,
        stage: Stage,
        gpu: &mut (impl Mmio + Clock),
        placement: &Placement,
    ) -> Result<(), Error> {
        self.check_placement(placement)?;
        chip_id(gpu)?;
        match stage {
            Stage::Board => {
                if !is_posted(gpu) {
                    self.run(Section::Post, gpu, placement)?;
                    self.check_units(gpu)?;
                }
                self.run(Section::Board, gpu, placement)
            }
            Stage::Copy => self.run(Section::Copy, gpu, placement),
            Stage::Graph => self.run(Section::Graph, gpu, placement),
        }
    }

    fn check_placement(&self, &Placement { vram, flush_page }: &Placement) -> Result<(), Error> {
        let fits = vram.saturating_add(self.scratch_bytes()) <= self.board().vram_bytes;
        if !fits || !vram.is_multiple_of(PAGE_BYTES) {
            return Err(Error::Placement { address: vram });
        }
        if !flush_page.is_multiple_of(PAGE_BYTES) {
            return Err(Error::Placement { address: flush_page });
        }
        in_units(flush_page, FLUSH_PAGE_UNIT).map(drop)
    }

    fn run(
        &self,
        section: Section,
        gpu: &mut (impl Mmio + Clock),
        placement: &Placement,
    ) -> Result<(), Error> {
        for (index, step) in self.steps(section).enumerate() {
            match step {
                Step::Write { register, value } => gpu.write(register, value),
                Step::Modify { register, mask, value } => {
                    let kept = gpu.read(register) & !mask;
                    gpu.write(register, kept | value);
                }
                Step::Read { register } => _ = gpu.read(register),
                Step::WriteByte { register, value } => gpu.write_byte(register, value),
                Step::ReadByte { register } => _ = gpu.read_byte(register),
                Step::Poll { register, until } => {
                    if let Err(value) = poll(gpu, register, until) {
                        chip_id(gpu)?;
                        return Err(Error::Timeout { section, index, register, value });
                    }
                }
                Step::Settle { register, mask, value } => {
                    if poll(gpu, register, Condition::Equal { mask, value }).is_err() {
                        chip_id(gpu)?;
                    }
                }
                Step::Delay { microseconds } => delay(gpu, microseconds),
                Step::WriteScratch { register, offset, unit } => {
                    let address = placement.vram.saturating_add(offset.into());
                    gpu.write(register, in_units(address, unit)?);
                }
                Step::WriteFlushPage { register } => {
                    gpu.write(register, in_units(placement.flush_page, FLUSH_PAGE_UNIT)?);
                }
            }
        }
        // A GPU that fell off the bus takes every write, and satisfies some polls.
        chip_id(gpu).map(drop)
    }
}

/// Fails with the register's last value.
fn poll(gpu: &mut (impl Mmio + Clock), register: u32, until: Condition) -> Result<(), u32> {
    let deadline = gpu.now().saturating_add(POLL_NS);
    loop {
        // The clock comes first, so that a caller who was descheduled gets one more look.
        let late = gpu.now() >= deadline;
        match gpu.read(register) {
            value if until.holds(value) => return Ok(()),
            value if late => return Err(value),
            _ => gpu.relax(),
        }
    }
}

fn delay(clock: &mut impl Clock, microseconds: u32) {
    let end = clock.now().saturating_add(u64::from(microseconds).saturating_mul(1000));
    while clock.now() < end {
        clock.relax();
    }
}

fn in_units(address: u64, unit: u32) -> Result<u32, Error> {
    let units = address.checked_next_multiple_of(unit.into());
    let units = units.and_then(|rounded| rounded.checked_div(unit.into()));
    units.and_then(|units| units.try_into().ok()).ok_or(Error::Placement { address })
}
