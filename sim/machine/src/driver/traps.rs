//! Follows an error of PGRAPH down to the unit that raised it, logs it, and clears each level.

use super::{Bus, Driver};

const BAD_METHOD_OR_CLASS: u32 = 1 << 4 | 1 << 5;
const FIRMWARE: u32 = 1 << 19;
const BAD_VALUE: u32 = 1 << 20;
const TRAP: u32 = 1 << 21;

const TRAPS: u32 = 0x40_0108;
const TRAPPED_GPCS: u32 = 0x40_0118;
const CLEAR_UNIT: u32 = 0xc000_0000;

impl<B: Bus> Driver<B> {
    pub(super) fn explain_graph_error(&mut self, status: u32, method: u32) {
        let class = 0x40_4200 + 4 * (method >> 16 & 7);
        if status & BAD_METHOD_OR_CLASS != 0 {
            self.log_registers("bad method", &[0x40_0100, class, 0x40_0704, 0x40_0708]);
        }
        if status & BAD_VALUE != 0 {
            self.log_registers("bad value", &[0x40_0110, class, 0x40_0704, 0x40_0708]);
        }
        if status & TRAP != 0 {
            self.clear_traps();
        }
        if status & FIRMWARE != 0 {
            self.log_registers(
                "firmware",
                &[0x40_9c18, 0x40_9814, 0x40_9808, 0x40_980c, 0x40_9810],
            );
            self.write(0x40_9c20, 1);
        }
    }

    fn log_registers(&mut self, what: &str, registers: &[u32]) {
        let values: Vec<u32> = registers.iter().map(|&register| self.read(register)).collect();
        self.log.push(format!("{what} {values:x?}"));
    }

    fn clear_traps(&mut self) {
        let traps = self.read(TRAPS);
        let units: [(u32, &str, &[u32]); 2] =
            [(1, "M2MF", &[0x40_4600]), (7, "macro", &[0x40_4490, 0x40_4494, 0x40_449c])];
        for (_, name, registers) in units.into_iter().filter(|(bit, ..)| traps >> bit & 1 != 0) {
            self.log_registers(name, registers);
            self.write(registers[0], CLEAR_UNIT);
        }
        let gpcs = if traps & 1 << 24 != 0 { self.read(TRAPPED_GPCS) } else { 0 };
        for gpc in (0..4).filter(|gpc| gpcs >> gpc & 1 != 0) {
            let base = 0x50_0000 + gpc * 0x8000;
            let tpcs = self.read(base + 0x2c90);
            for tpc in (0..4).filter(|tpc| tpcs >> (16 + tpc) & 1 != 0) {
                let [status, warp, global] =
                    [0x508, 0x648, 0x650].map(|at| base + 0x4000 + tpc * 0x800 + at);
                self.log_registers("shader", &[status, warp, global]);
                self.write(warp, 0);
                self.write(global, u32::MAX);
            }
            self.write(base + 0x2c90, tpcs);
        }
        self.write(TRAPPED_GPCS, gpcs);
        self.write(TRAPS, traps);
    }
}
