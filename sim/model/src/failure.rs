//! Ways in which a test can break the GPU.

/// How the GPU misbehaves. In each case it runs no work and sends no interrupt.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failure {
    /// Every BAR reads as all ones, and only the reset register, 0x200, takes writes.
    AllOnes,
    /// Flushes, playlist commits, preemptions and firmware never report that they are done.
    EndlessPolls,
}

/// The reset that ends a [`Failure`]. A reset of the function ends any.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reset {
    /// Of PGRAPH, through bit 12 of register 0x200.
    Graph,
    /// Of PFIFO, through bit 8 of register 0x200.
    Fifo,
    /// Of the whole PCI function.
    Function,
}

/// What a polled register reads while its operation never finishes.
pub(crate) fn unfinished(register: u32, value: u32) -> u32 {
    match register {
        // Playlist commit and preemption.
        0x227c | 0x2634 => value | 1 << 20,
        // BAR flush, and L2 invalidation and flush.
        0x7_0000 | 0x7_0004 | 0x7_0010 => value | 3,
        // TLB flush.
        0x10_0c80 => value & !0x00ff_8000,
        // PGRAPH's status.
        0x40_060c => value | 1,
        0x40_0700 => value | 5,
        0x40_4170 => value | 1 << 4,
        // FECS's answer.
        0x40_9800 => value & !(1 << 31),
        _ => value,
    }
}
