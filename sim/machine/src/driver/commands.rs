//! Pushbuffers, with the methods that Mesa and nouveau use.

use gxen_shader::kernels::Kernel;

/// Where a channel's classes are bound.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Subchannel {
    /// The 3D class. The host's own methods work on any subchannel.
    Graphics = 0,
    /// The compute class.
    Compute = 1,
    /// The memory-to-memory class.
    M2mf = 2,
}

use Subchannel::{Compute, Graphics, M2mf};

const INCREMENTING: u32 = 1 << 29;
const FIXED: u32 = 3 << 29;
/// The most data words after one header.
const MAX_COUNT: usize = 0x1fff;
/// A kernel's code follows its parameters.
const CODE_OFFSET: u64 = 0x100;

mod host {
    pub const BIND: u32 = 0x0;
    pub const SEMAPHORE: u32 = 0x10;
    pub const INTERRUPT: u32 = 0x20;
    pub const ACQUIRE_EQUAL: u32 = 1;
    pub const RELEASE: u32 = 2;
    pub const YIELD: u32 = 1 << 12;
    pub const ONE_WORD: u32 = 1 << 24;
}

mod copy {
    pub const DESTINATION: u32 = 0x238;
    pub const LAUNCH: u32 = 0x300;
    pub const DATA: u32 = 0x304;
    pub const SOURCE: u32 = 0x30c;
    pub const LINE: u32 = 0x31c;
    pub const LINEAR: u32 = 0x10_0110;
    pub const INLINE: u32 = 0x10_0111;
    /// The longest line that Mesa copies.
    pub const MAX_BYTES: u64 = 1 << 17;
}

mod compute {
    pub const GRID: u32 = 0x238;
    pub const LAUNCH: u32 = 0x368;
    pub const BLOCK: u32 = 0x3ac;
    pub const ENTRY: u32 = 0x3b4;
    pub const CODE: u32 = 0x1608;
    pub const BIND_CONSTANTS: u32 = 0x1694;
    pub const CONSTANTS: u32 = 0x2380;
    pub const CONSTANT_POSITION: u32 = 0x238c;
    pub const CONSTANT_DATA: u32 = 0x2390;
    pub const GO: u32 = 0x1000;
}

/// A pushbuffer under construction.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Commands {
    /// Its words.
    pub words: Vec<u32>,
}

/// The two words of an address, high first.
fn pair(address: u64) -> [u32; 2] {
    [(address >> 32) as u32, address as u32]
}

impl Commands {
    /// No commands.
    pub fn new() -> Self {
        Self::default()
    }

    fn packet(mut self, kind: u32, subchannel: Subchannel, method: u32, data: &[u32]) -> Self {
        assert!(data.len() <= MAX_COUNT, "too much data for one header");
        self.words.push(kind | (data.len() as u32) << 16 | (subchannel as u32) << 13 | method >> 2);
        self.words.extend(data);
        self
    }

    /// Calls consecutive methods, from `method` on.
    pub fn call(self, subchannel: Subchannel, method: u32, data: &[u32]) -> Self {
        self.packet(INCREMENTING, subchannel, method, data)
    }

    /// Calls one method with each word.
    pub fn repeat(self, subchannel: Subchannel, method: u32, data: &[u32]) -> Self {
        self.packet(FIXED, subchannel, method, data)
    }

    /// Binds the three classes.
    pub fn bind_classes(self) -> Self {
        self.call(Graphics, host::BIND, &[0x9097]).call(Compute, host::BIND, &[0x90c0]).call(
            M2mf,
            host::BIND,
            &[0x9039],
        )
    }

    fn semaphore(self, address: u64, value: u32, operation: u32) -> Self {
        let [high, low] = pair(address);
        self.call(Graphics, host::SEMAPHORE, &[high, low, value, operation])
    }

    /// Writes a word once everything before is done.
    pub fn release(self, address: u64, value: u32) -> Self {
        self.semaphore(address, value, host::RELEASE | host::ONE_WORD)
    }

    /// Waits until a word holds this value. Other channels run meanwhile.
    pub fn acquire(self, address: u64, value: u32) -> Self {
        self.semaphore(address, value, host::ACQUIRE_EQUAL | host::YIELD)
    }

    /// Raises the non-stall interrupt.
    pub fn interrupt(self) -> Self {
        self.call(Graphics, host::INTERRUPT, &[0])
    }

    /// Copies memory.
    pub fn copy(mut self, to: u64, from: u64, bytes: u64) -> Self {
        for done in (0..bytes).step_by(copy::MAX_BYTES as usize) {
            self = self
                .call(M2mf, copy::DESTINATION, &pair(to + done))
                .call(M2mf, copy::SOURCE, &pair(from + done))
                .call(M2mf, copy::LINE, &[(bytes - done).min(copy::MAX_BYTES) as u32, 1])
                .call(M2mf, copy::LAUNCH, &[copy::LINEAR]);
        }
        self
    }

    /// Writes words that travel in the pushbuffer.
    pub fn upload(self, to: u64, words: &[u32]) -> Self {
        self.call(M2mf, copy::DESTINATION, &pair(to))
            .call(M2mf, copy::LINE, &[words.len() as u32 * 4, 1])
            .call(M2mf, copy::LAUNCH, &[copy::INLINE])
            .repeat(M2mf, copy::DATA, words)
    }

    /// Stores words at `address`, a multiple of 256, and makes them a kernel's constant bank.
    pub fn constants(self, bank: u32, address: u64, words: &[u32]) -> Self {
        let [high, low] = pair(address);
        let buffer = [(words.len() as u32 * 4).next_multiple_of(256), high, low];
        self.call(Graphics, compute::CONSTANTS, &buffer)
            .call(Graphics, compute::CONSTANT_POSITION, &[0])
            .repeat(Graphics, compute::CONSTANT_DATA, words)
            .call(Compute, compute::CONSTANTS, &buffer)
            .call(Compute, compute::BIND_CONSTANTS, &[bank << 8 | 1])
    }

    /// Uploads a kernel and its parameters to the page at `scratch`, and runs it.
    pub fn launch(self, kernel: &Kernel, scratch: u64) -> Self {
        let (code, _) = kernel.code.as_chunks();
        let code: Vec<u32> = code.iter().copied().map(u32::from_le_bytes).collect();
        let sides = |[x, y, z]: [u32; 3]| [y << 16 | x, z];
        self.upload(scratch + CODE_OFFSET, &code)
            .constants(0, scratch, &kernel.parameters)
            .call(Compute, compute::CODE, &pair(scratch))
            .call(Compute, compute::ENTRY, &[CODE_OFFSET as u32])
            .call(Compute, compute::BLOCK, &sides(kernel.block))
            .call(Compute, compute::GRID, &sides(kernel.grid))
            .call(Compute, compute::LAUNCH, &[compute::GO])
    }
}
