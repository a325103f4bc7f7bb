//! The smallest video BIOS that nouveau accepts: no scripts, no clocks and no outputs.
//! Guests never see the board's own.

const BYTES: usize = 512;
const PCIR: u8 = 0x40;
const BIT: u8 = 0x60;
const INFO: u8 = 0x80;
const INIT: u8 = 0xa0;
const NO_SCRIPTS: u8 = 0xb0;
const DCB: u8 = 0xc0;

/// The pieces that are not zero, by offset.
const PIECES: [(u8, &[u8]); 11] = [
    (0, &[0x55, 0xaa, (BYTES / 512) as u8]),
    (0x18, &[PCIR]),
    (0x36, &[DCB]),
    (PCIR, b"PCIR\xde\x10\xd8\x06\0\0\x18\0\0\0\x02\x03"),
    // Its length, its revision, x86 code, and the last image.
    (PCIR + 0x10, &[(BYTES / 512) as u8, 0, 0, 0, 0, 0x80]),
    (BIT, b"\xff\xb8BIT\0\0\x01\x0c\x06\x02\0"),
    (BIT + 12, &[b'i', 2, 16, 0, INFO, 0]),
    (BIT + 18, &[b'I', 1, 14, 0, INIT, 0]),
    (INFO + 3, &[0x70]),
    (INIT, &[NO_SCRIPTS]),
    (DCB, &[0x40, 0x1b, 0, 8, 0, 0, 0xcb, 0xbd, 0xdc, 0x4e]),
];

fn byte(offset: usize) -> u8 {
    if offset == BYTES - 1 {
        // All the bytes sum to zero.
        return PIECES
            .iter()
            .flat_map(|piece| piece.1)
            .fold(0, |sum, byte| sum.wrapping_sub(*byte));
    }
    let within =
        |(start, bytes): &(u8, &[u8])| bytes.get(offset.checked_sub(usize::from(*start))?).copied();
    PIECES.iter().find_map(within).unwrap_or(0)
}

/// The word at this offset of the ROM.
pub fn word(offset: u32) -> u32 {
    u32::from_le_bytes([0, 1, 2, 3].map(|index| byte(offset as usize + index)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_image_is_signed_and_sums_to_zero() {
        assert_eq!(word(0) & 0xffff, 0xaa55);
        assert_eq!(word(word(0x18)).to_le_bytes(), *b"PCIR");
        assert_eq!((0..BYTES).map(byte).fold(0u8, u8::wrapping_add), 0);
    }
}
