//! The parameters of a launch, and GF100's limits on them.

use crate::BadLaunch;
use crate::lanes::LANES;

/// The number of constant banks.
pub const CONSTANT_BANKS: usize = 18;

const MAX_BLOCK: [u32; 3] = [1024, 1024, 64];
const MAX_BLOCK_THREADS: u32 = 1024;
const MAX_GRID_SIDE: u32 = 0xffff;
const MAX_SHARED_BYTES: u32 = 48 << 10;
/// The size of the two windows, and so of a thread's local address space.
pub(crate) const WINDOW_BYTES: u32 = 16 << 20;

/// The control stack holds 48 entries in each 512 bytes of its memory.
const STACK_UNIT_BYTES: u32 = 0x200;
const STACK_UNIT_ENTRIES: u32 = 48;
/// A GPU may need fewer entries for the same code, so every warp gets the least here. The most
/// bounds the interpreter's memory, and the time of an instruction.
const STACK_ENTRIES: (u32, u32) = (256, 4096);

/// A buffer bound to a constant bank. Reads past its end give 0.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ConstantBuffer {
    /// Its virtual address.
    pub address: u64,
    /// Its size; no more than 64 KiB are reachable.
    pub bytes: u32,
}

/// The state of the compute class (0x90c0) at a launch. Each field names its method.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Config {
    /// The virtual address of the code segment (0x1608). Absolute calls count from here.
    pub code_base: u64,
    /// The offset of the first instruction in the code segment (0x3b4).
    pub entry: u32,
    /// Blocks in the grid (0x238, 0x23c). An empty grid is done at once.
    pub grid: [u32; 3],
    /// Threads in a block (0x3ac, 0x3b0).
    pub block: [u32; 3],
    /// Shared memory for each block (0x24c).
    pub shared_bytes: u32,
    /// Local memory for each thread, from offset 0 up (0x204).
    pub local_bytes: u32,
    /// Local memory for each thread that ends at 16 MiB, where CUDA keeps its stack (0x208).
    pub local_high_bytes: u32,
    /// Memory for each warp's control stack (0x20c).
    pub stack_bytes: u32,
    /// The virtual address of the area that holds local memory (0x790).
    pub local_area: u64,
    /// The size of that area (0x798).
    pub local_area_bytes: u64,
    /// Where the 16 MiB window onto shared memory starts among generic addresses (0x214).
    pub shared_window: Option<u32>,
    /// Where the 16 MiB window onto local memory starts among generic addresses (0x77c).
    pub local_window: Option<u32>,
    /// The buffer bound to each constant bank (0x1694). A bank without one reads as zeros.
    pub constants: [Option<ConstantBuffer>; CONSTANT_BANKS],
    /// The data of the launch itself (0x368), for a special register.
    pub launch_parameter: u32,
    /// The grid's id (0x780), for a special register.
    pub grid_parameter: u32,
    /// How many multiprocessors the GPU has, for a special register.
    pub multiprocessors: u32,
}

impl Config {
    /// Threads in a block. Meaningful once [`check`](Self::check) has passed.
    pub(crate) fn block_threads(&self) -> u32 {
        self.block.iter().fold(1, |threads, &side| threads.saturating_mul(side))
    }

    /// The share of the local area that one warp takes.
    pub(crate) fn warp_local_bytes(&self) -> u64 {
        let parts = [self.local_bytes, self.local_high_bytes];
        parts.map(|bytes| u64::from(bytes).next_multiple_of(4)).iter().sum::<u64>() * LANES as u64
    }

    /// Where `len` bytes at this local offset are among a thread's own, if they are.
    ///
    /// An instruction's offset has 24 bits and a sign, so the high part also lies just below 0.
    pub(crate) fn local_place(&self, offset: u32, len: u32) -> Option<u64> {
        let low_bytes = u64::from(self.local_bytes);
        if u64::from(offset) + u64::from(len) <= low_bytes {
            return Some(offset.into());
        }
        let depth = WINDOW_BYTES.checked_sub(offset).unwrap_or(offset.wrapping_neg());
        let inside = (len..=self.local_high_bytes.min(WINDOW_BYTES)).contains(&depth);
        inside.then(|| self.warp_local_bytes() / LANES as u64 - u64::from(depth))
    }

    pub(crate) fn stack_entries(&self) -> usize {
        let in_memory = self.stack_bytes / STACK_UNIT_BYTES * STACK_UNIT_ENTRIES;
        in_memory.clamp(STACK_ENTRIES.0, STACK_ENTRIES.1) as usize
    }

    pub(crate) fn check(&self) -> Result<(), BadLaunch> {
        let threads = self.block_threads();
        let sides_fit = self.block.iter().zip(MAX_BLOCK).all(|(&side, max)| side <= max);
        if !sides_fit || !(1..=MAX_BLOCK_THREADS).contains(&threads) {
            return Err(BadLaunch::Block(self.block));
        }
        if self.grid.iter().any(|&side| side > MAX_GRID_SIDE) {
            return Err(BadLaunch::Grid(self.grid));
        }
        if self.shared_bytes > MAX_SHARED_BYTES {
            return Err(BadLaunch::SharedBytes(self.shared_bytes));
        }
        let needed = self.warp_local_bytes() * u64::from(threads.div_ceil(LANES as u32));
        if needed > self.local_area_bytes {
            return Err(BadLaunch::LocalMemory { needed, available: self.local_area_bytes });
        }
        if !self.entry.is_multiple_of(8) {
            return Err(BadLaunch::Entry(self.entry));
        }
        Ok(())
    }
}
