//! The smallest VBIOS that nouveau accepts without a warning: no scripts and no outputs.

use super::config::{CLASS, VENDOR_AND_DEVICE};

const BYTES: usize = 4096;
const PCIR: u16 = 0x80;
const BIT: u16 = 0x100;
const INFO: u16 = 0x140;
const INIT: u16 = 0x180;
const SCRIPTS: u16 = 0x1c0;
const MEMORY: u16 = 0x1d0;
const MEMORY_TYPES: u16 = 0x1e0;
const DCB: u16 = 0x200;

pub(super) fn image() -> Vec<u8> {
    let mut image = vec![0; BYTES];
    let mut put = |at: u16, bytes: &[u8]| {
        image[usize::from(at)..][..bytes.len()].copy_from_slice(bytes);
    };
    let blocks = (BYTES / 512) as u8;

    put(0, &[0x55, 0xaa, blocks]);
    put(0x18, &PCIR.to_le_bytes());
    put(0x36, &DCB.to_le_bytes());

    put(PCIR, b"PCIR");
    put(PCIR + 0x04, &VENDOR_AND_DEVICE.to_le_bytes());
    put(PCIR + 0x0a, &[0x18]);
    put(PCIR + 0x0d, &CLASS.to_le_bytes()[..3]);
    put(PCIR + 0x10, &[blocks]);
    // This is the last image.
    put(PCIR + 0x15, &[0x80]);

    // Version, header size, entry size and entry count; then the entries.
    put(BIT, b"\xff\xb8BIT\0");
    put(BIT + 6, &[0, 1, 12, 6, 3]);
    let tables = [(b'i', 1, 16, INFO), (b'I', 1, 14, INIT), (b'M', 2, 5, MEMORY)];
    for (entry, (id, version, length, table)) in (BIT + 12..).step_by(6).zip(tables) {
        put(entry, &[id, version, length, 0]);
        put(entry + 4, &table.to_le_bytes());
    }
    // Version 70.00.00.01.
    put(INFO, &[1, 0, 0, 0x70]);
    put(INIT, &SCRIPTS.to_le_bytes());
    put(MEMORY + 3, &MEMORY_TYPES.to_le_bytes());
    // Version, header size, entry size and entry count. The one entry says GDDR5.
    put(MEMORY_TYPES, &[0x10, 7, 2, 1]);
    put(MEMORY_TYPES + 7, &[3]);

    // Version, header size, entry count and entry size.
    put(DCB, &[0x40, 0x1b, 0, 8]);
    put(DCB + 6, &0x4edc_bdcb_u32.to_le_bytes());

    image[BYTES - 1] = image.iter().fold(0, |sum: u8, &byte| sum.wrapping_sub(byte));
    image
}
