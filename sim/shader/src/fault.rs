//! The ways in which a launch is refused or a running shader is stopped.

use std::fmt;

/// A launch parameter that GF100 does not accept.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BadLaunch {
    /// A block is empty, or larger than 1024 × 1024 × 64 or than 1024 threads.
    Block([u32; 3]),
    /// A side of the grid is longer than 65535.
    Grid([u32; 3]),
    /// A block asks for more than 48 KiB of shared memory.
    SharedBytes(u32),
    /// The local memory of one block does not fit the area set aside for it.
    LocalMemory {
        /// Bytes that one block needs.
        needed: u64,
        /// Bytes in the area.
        available: u64,
    },
    /// The entry point is not a multiple of 8.
    Entry(u32),
}

impl fmt::Display for BadLaunch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Block([x, y, z]) => write!(f, "a block cannot have {x} × {y} × {z} threads"),
            Self::Grid([x, y, z]) => write!(f, "a grid cannot have {x} × {y} × {z} blocks"),
            Self::SharedBytes(bytes) => write!(f, "{bytes} bytes of shared memory are too many"),
            Self::LocalMemory { needed, available } => {
                write!(f, "a block needs {needed} bytes of local memory and has {available}")
            }
            Self::Entry(entry) => write!(f, "entry point {entry:#x} is not a multiple of 8"),
        }
    }
}

impl std::error::Error for BadLaunch {}

/// What stopped a shader. `M` is the fault of its [`Memory`](crate::Memory).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fault<M> {
    /// The virtual address of the instruction.
    pub address: u64,
    /// What the instruction did wrong.
    pub cause: Cause<M>,
}

/// What an instruction did wrong.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause<M> {
    /// This instruction word is none that the sources know.
    UnknownOpcode(u64),
    /// A GPU would execute the instruction, but the interpreter cannot. This says what it is.
    Unsupported(&'static str),
    /// The memory refused an access to code, constants or data.
    Memory(M),
    /// This data or branch address is not a multiple of the size of its access.
    Misaligned(u64),
    /// This offset is past the block's shared memory.
    SharedOutOfRange(u32),
    /// This offset is past the thread's local memory.
    LocalOutOfRange(u32),
    /// No buffer can be bound to this constant bank, for it is past the last.
    UnboundConstantBank(u8),
    /// Calls, loops and branches nest deeper than the control stack holds.
    StackOverflow,
    /// A join, break, continue or return found no matching entry on the control stack.
    StackUnderflow,
    /// Every live warp waits at a barrier that can no longer fill.
    BarrierDeadlock,
    /// The shader executed a breakpoint.
    Breakpoint,
}

/// The result of work done for one instruction, while the memory's fault is kept aside.
pub(crate) type Outcome<T = ()> = Result<T, Cause<()>>;

impl Cause<()> {
    /// The same cause with the memory's own fault; `None` if that is needed and missing.
    pub(crate) fn with_memory_fault<M>(self, fault: Option<M>) -> Option<Cause<M>> {
        Some(match self {
            Self::Memory(()) => Cause::Memory(fault?),
            Self::UnknownOpcode(word) => Cause::UnknownOpcode(word),
            Self::Unsupported(what) => Cause::Unsupported(what),
            Self::Misaligned(address) => Cause::Misaligned(address),
            Self::SharedOutOfRange(offset) => Cause::SharedOutOfRange(offset),
            Self::LocalOutOfRange(offset) => Cause::LocalOutOfRange(offset),
            Self::UnboundConstantBank(bank) => Cause::UnboundConstantBank(bank),
            Self::StackOverflow => Cause::StackOverflow,
            Self::StackUnderflow => Cause::StackUnderflow,
            Self::BarrierDeadlock => Cause::BarrierDeadlock,
            Self::Breakpoint => Cause::Breakpoint,
        })
    }
}

impl<M: fmt::Debug> fmt::Display for Fault<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.cause {
            Cause::UnknownOpcode(word) => write!(f, "unknown opcode {word:#018x}"),
            Cause::Unsupported(what) => write!(f, "not supported: {what},"),
            Cause::Memory(fault) => write!(f, "memory fault {fault:x?}"),
            Cause::Misaligned(address) => write!(f, "misaligned address {address:#x}"),
            Cause::SharedOutOfRange(offset) => write!(f, "shared offset {offset:#x} out of range"),
            Cause::LocalOutOfRange(offset) => write!(f, "local offset {offset:#x} out of range"),
            Cause::UnboundConstantBank(bank) => write!(f, "there is no constant bank {bank}"),
            Cause::StackOverflow => f.write_str("control stack overflow"),
            Cause::StackUnderflow => f.write_str("control stack underflow"),
            Cause::BarrierDeadlock => f.write_str("barrier deadlock"),
            Cause::Breakpoint => f.write_str("breakpoint"),
        }?;
        write!(f, " in the instruction at {:#x}", self.address)
    }
}

impl<M: fmt::Debug> std::error::Error for Fault<M> {}
