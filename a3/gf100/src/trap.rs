//! Where PGRAPH's units say why they have trapped.
//!
//! The registers form a tree: PGRAPH's status names units, among them the GPCs; a GPC's names its
//! own units and its TPCs; a TPC's names its units.

/// A unit that can trap.
#[derive(Clone, Copy, Debug)]
pub struct Unit {
    /// Its bit in its parent's status.
    pub bit: u32,
    /// Its status, from its parent's base.
    pub status: u32,
    /// The registers that it fills along with that.
    pub details: &'static [u32],
}

const fn unit(bit: u32, status: u32, details: &'static [u32]) -> Unit {
    Unit { bit: 1 << bit, status, details }
}

/// Written to a unit's status, this clears it and leaves its traps on.
pub const CLEAR: u32 = 0xc000_0000;

/// PGRAPH's status.
pub const STATUS: u32 = 0x40_0108;
/// Its units: dispatch, M2MF, the constant cache, the shader front end, one without a name, and
/// the macro unit.
pub const UNITS: [Unit; 6] = [
    unit(0, 0x40_4000, &[]),
    unit(1, 0x40_4600, &[]),
    unit(3, 0x40_8030, &[]),
    unit(4, 0x40_5840, &[]),
    unit(6, 0x40_601c, &[]),
    unit(7, 0x40_4490, &[0x40_4494, 0x40_449c]),
];
/// In [`STATUS`]: see [`GPCS`].
pub const IN_GPC: u32 = 1 << 24;
/// In [`STATUS`]: some ROP has trapped.
pub const IN_ROP: u32 = 1 << 25;

/// The GPCs that have trapped.
pub const GPCS: u32 = 0x40_0118;
/// A GPC's status.
pub const GPC_STATUS: u32 = 0x2c90;
/// Its units: PROP, ZCULL, the constant cache and set-up.
pub const GPC_UNITS: [Unit; 4] = [
    unit(0, 0x420, &[0x434, 0x438, 0x43c]),
    unit(1, 0x900, &[]),
    unit(2, 0x1028, &[]),
    unit(3, 0x824, &[]),
];
/// In [`GPC_STATUS`]: the bit of the first TPC.
pub const FIRST_TPC: u32 = 1 << 16;

/// A TPC's status.
pub const TPC_STATUS: u32 = 0x508;
/// Its units besides the multiprocessor: textures, geometry and the L1 cache.
pub const TPC_UNITS: [Unit; 3] = [unit(0, 0x224, &[]), unit(2, 0x84, &[]), unit(3, 0x48c, &[])];
/// In [`TPC_STATUS`]: its multiprocessor.
pub const IN_MULTIPROCESSOR: u32 = 1 << 1;
/// A warp's error, which a write of 0 clears.
pub const WARP_ERROR: u32 = 0x648;
/// The multiprocessor's other errors. Writing a bit clears it.
pub const GLOBAL_ERROR: u32 = 0x650;

/// A ROP's two statuses, for depth and for colour.
pub const ROP_STATUS: [u32; 2] = [0x70, 0x144];

/// The base of a GPC's registers.
pub const fn gpc(index: u32) -> u32 {
    0x50_0000 + index * 0x8000
}

/// The base of a TPC's.
pub const fn tpc(gpc_index: u32, index: u32) -> u32 {
    gpc(gpc_index) + 0x4000 + index * 0x800
}

/// The base of a ROP's.
pub const fn rop(index: u32) -> u32 {
    0x41_0000 + index * 0x400
}
