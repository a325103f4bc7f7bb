//! CRC-32, as in gzip, for the file and for the VBIOS.

const POLYNOMIAL: u32 = 0xedb8_8320;

pub(crate) fn crc32(bytes: impl IntoIterator<Item = u8>) -> u32 {
    let shift = |crc: u32, _| if crc & 1 == 0 { crc >> 1 } else { (crc >> 1) ^ POLYNOMIAL };
    !bytes.into_iter().fold(!0, |crc, byte| (0..8).fold(crc ^ u32::from(byte), shift))
}

#[cfg(test)]
mod tests {
    #[test]
    fn matches_the_standard_check_value() {
        assert_eq!(super::crc32(*b"123456789"), 0xcbf4_3926);
    }
}
