//! What a machine and a guest are made of.

use gxen_protocol::{GuestOrders, Options};

use crate::MIB;

/// How long things take, in nanoseconds. The defaults are round guesses at a real host, so
/// virtual time shows order and proportion, and never speed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Costs {
    /// A read of the GPU, over PCIe.
    pub device_read: u64,
    /// A write, which is posted.
    pub device_write: u64,
    /// A guest's exit to its device model.
    pub trap: u64,
    /// One turn of A3, apart from its device accesses and hypercalls. At least 1.
    pub turn: u64,
    /// Mapping, unmapping or copying one grant.
    pub grant: u64,
    /// A3's pause between two polls. At least 1.
    pub relax: u64,
    /// A thousand units of the model's work, which are roughly thread-instructions. At least 1.
    pub thousand_gpu_units: u64,
}

impl Default for Costs {
    fn default() -> Self {
        Self {
            device_read: 500,
            device_write: 20,
            trap: 2000,
            turn: 1000,
            grant: 200,
            relax: 10_000,
            thousand_gpu_units: 1000,
        }
    }
}

/// A machine.
#[derive(Clone, Copy, Debug)]
pub struct Config {
    /// The board profile's file. Without one, the machine records its own: see [`crate::board_profile`].
    pub profile: Option<&'static [u8]>,
    /// A3's command line.
    pub options: Options,
    /// How long things take.
    pub costs: Costs,
    /// Whether to check every access that the GPU makes: see [`crate::Machine::violations`].
    pub watch: bool,
}

impl Default for Config {
    fn default() -> Self {
        Self { profile: None, options: Options::default(), costs: Costs::default(), watch: true }
    }
}

/// A guest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct GuestConfig {
    /// Its settings. The machine chooses `guest` and `slot`, as dom0 does.
    pub orders: GuestOrders,
    /// Its RAM, at most 2 GiB. Pages that nothing touches cost nothing.
    pub ram_bytes: u64,
    /// Whether its apertures trap even when a slot is free.
    pub trap_apertures: bool,
}

impl Default for GuestConfig {
    fn default() -> Self {
        let orders = GuestOrders { vram_bytes: 32 * MIB, ..GuestOrders::default() };
        Self { orders, ram_bytes: 64 * MIB, trap_apertures: false }
    }
}
