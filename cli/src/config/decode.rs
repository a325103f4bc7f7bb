//! Turns a file as an editor saved it into the bytes that `xl` expects.
//!
//! Invariant: every line keeps its number. Bytes that are not UTF-8 pass through, as in `xl`.

use super::Mistake;

const SAVE_AS_UTF8: &str = "save it as plain text in UTF-8";

/// Drops a byte-order mark, decodes UTF-16, and ends every line with a line feed alone.
pub fn normalise(file: &[u8]) -> Result<Vec<u8>, Mistake> {
    let bytes = match file {
        [0xef, 0xbb, 0xbf, rest @ ..] => rest.to_vec(),
        [0xff, 0xfe, rest @ ..] => from_utf16(rest, u16::from_le_bytes)?,
        [0xfe, 0xff, rest @ ..] => from_utf16(rest, u16::from_be_bytes)?,
        _ => file.to_vec(),
    };
    let line_end = if bytes.contains(&b'\n') { b'\n' } else { b'\r' };
    let mut text = Vec::with_capacity(bytes.len() + 1);
    for (index, mut line) in bytes.split_inclusive(|&byte| byte == line_end).enumerate() {
        if line.contains(&0) {
            return Err(Mistake::new("the file holds a NUL byte", SAVE_AS_UTF8).at(index + 1));
        }
        while let [rest @ .., b'\r' | b'\n'] = line {
            line = rest;
        }
        text.extend_from_slice(line);
        text.push(b'\n');
    }
    Ok(text)
}

fn from_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<Vec<u8>, Mistake> {
    let (pairs, odd) = bytes.as_chunks();
    let units: Vec<_> = pairs.iter().copied().map(unit).collect();
    match String::from_utf16(&units) {
        Ok(text) if odd.is_empty() => Ok(text.into_bytes()),
        _ => Err(Mistake::new("the file is marked as UTF-16 but is not", SAVE_AS_UTF8)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn marks_and_line_ends_do_not_matter() {
        for file in [
            &b"\xef\xbb\xbfa\r\n\r\nb"[..],
            b"a\r\rb\r",
            b"\xff\xfea\0\n\0\n\0b\0",
            b"\xfe\xff\0a\0\n\0\n\0b",
        ] {
            assert_eq!(normalise(file).unwrap(), b"a\n\nb\n");
        }
    }

    #[test]
    fn binary_files_are_refused() {
        assert_eq!(normalise(b"a\nb\0").unwrap_err().line, Some(2));
        assert!(normalise(b"\xff\xfea").is_err());
    }
}
