//! The file's format, and what is refused.

use std::os::unix::fs::PermissionsExt;

use tempfile::TempDir;

use super::*;

/// Written by the first release. Every later one must read it.
const FORMAT_1: &[u8] = include_bytes!("format-1.saved");
const IMAGE: &[u8] = b"Xen saved domain, xl format\n";

fn example() -> Saved {
    Saved {
        name: "worker".into(),
        uuid: "0f8fad5b-d9cb-469f-a165-70867728950e".parse().unwrap(),
        orders: GuestOrders { vram_bytes: 64 << 20, weight: 3, ..GuestOrders::default() },
        profile: 0x1234_5678,
        directory: "/etc/xen".into(),
        config: b"name = 'worker'\ntype = 'hvm'\n".into(),
        state: (0..64).collect(),
    }
}

fn open(bytes: &[u8]) -> Result<Saved> {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, bytes).unwrap();
    SavedFile::open(file.path()).map(|file| file.saved)
}

#[test]
fn format_1_is_still_read() {
    assert_eq!(open(FORMAT_1).unwrap(), example());
}

#[test]
fn a_profile_keeps_its_fingerprint() {
    let file = include_bytes!("../../../a3/profile/src/tests/format-1.profile");
    assert_eq!(fingerprint(&Profile::parse(file).unwrap()), 3_802_926_908);
}

#[test]
fn a_file_replaces_the_last_only_once_it_is_whole() {
    let directory = TempDir::new().unwrap();
    let path = directory.path().join("worker.saved");
    fs::write(&path, "earlier").unwrap();
    drop(Draft::new(&path).unwrap());
    let draft = Draft::new(&path).unwrap();
    fs::write(&draft.path, IMAGE).unwrap();
    assert_eq!(fs::read(&path).unwrap(), b"earlier");

    draft.finish(&example()).unwrap();
    assert!(fs::read(&path).unwrap().starts_with(IMAGE));
    assert_eq!(SavedFile::open(&path).unwrap().saved, example());
    assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o600);
    assert_eq!(fs::read_dir(&directory).unwrap().count(), 1);
}

#[test]
fn only_a_plain_file_is_written_or_read() {
    let directory = TempDir::new().unwrap();
    for name in [".", "new/", "missing/file"] {
        let path = directory.path().join(name);
        assert_eq!(Draft::new(&path).err().unwrap().kind, Kind::Invalid, "{name}");
        assert_eq!(SavedFile::open(&path).unwrap_err().kind, Kind::Invalid, "{name}");
    }
}

#[test]
fn a_change_to_any_byte_and_a_cut_at_any_place_are_refused() {
    for index in 0..FORMAT_1.len() {
        let mut damaged = FORMAT_1.to_vec();
        damaged[index] ^= 0x10;
        assert_eq!(open(&damaged).unwrap_err().kind, Kind::Invalid);
        assert_eq!(open(&FORMAT_1[..index]).unwrap_err().kind, Kind::Invalid);
    }
}

#[test]
fn a_refusal_names_its_cause() {
    let with = |index: usize, byte| [&FORMAT_1[..index], &[byte], &FORMAT_1[index + 1..]].concat();
    for (bytes, cause) in [
        (with(40, 0xff), "its checksum is wrong"),
        (with(FORMAT_1.len() - 12, 2), "it has format 2, and this gxen reads format 1"),
        (FORMAT_1[..100].into(), "it is cut short, or plain `xl save` wrote it"),
        (b"name = 'worker'".into(), "it is not a saved guest"),
    ] {
        let error = open(&bytes).unwrap_err();
        assert!(error.what.ends_with(cause), "{error}");
    }
}
