//! A tree of files in memory: an initramfs, a delivery to a running lab, or a package's contents.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use crate::host;

const FOLDER: u32 = 0o040_755;
const FILE: u32 = 0o100_644;
const PROGRAM: u32 = 0o100_755;
const EXECUTABLE_BITS: u32 = 0o111;
const ALIGNMENT: usize = 4;

/// Files by their path from the root, all owned by root. A folder sorts before what it holds.
#[derive(Default, Hash)]
pub struct Archive(BTreeMap<PathBuf, (u32, Vec<u8>)>);

impl Archive {
    /// Adds an ordinary file.
    pub fn file(&mut self, path: impl AsRef<Path>, data: impl Into<Vec<u8>>) {
        self.insert(path.as_ref(), FILE, data.into());
    }

    /// Adds an executable file.
    pub fn program(&mut self, path: impl AsRef<Path>, data: impl Into<Vec<u8>>) {
        self.insert(path.as_ref(), PROGRAM, data.into());
    }

    /// Adds a copy of `source`: a file, or a folder with all that it holds.
    pub fn copy(&mut self, path: impl AsRef<Path>, source: &Path) -> Result<()> {
        let path = path.as_ref();
        let metadata =
            fs::metadata(source).with_context(|| format!("cannot read {}", source.display()))?;
        if metadata.is_dir() {
            self.insert(path, FOLDER, Vec::new());
            for entry in fs::read_dir(source)? {
                let entry = entry?;
                self.copy(path.join(entry.file_name()), &entry.path())?;
            }
        } else {
            let executable = metadata.permissions().mode() & EXECUTABLE_BITS != 0;
            self.insert(path, if executable { PROGRAM } else { FILE }, host::read(source)?);
        }
        Ok(())
    }

    /// Adds all of `other`, below `folder`.
    pub fn include(&mut self, folder: &str, other: &Self) {
        for (path, (mode, data)) in &other.0 {
            self.insert(&Path::new(folder).join(path), *mode, data.clone());
        }
    }

    fn insert(&mut self, path: &Path, mode: u32, data: Vec<u8>) {
        for folder in path.ancestors().skip(1).filter(|folder| !folder.as_os_str().is_empty()) {
            self.0.insert(folder.into(), (FOLDER, Vec::new()));
        }
        if !path.as_os_str().is_empty() {
            self.0.insert(path.into(), (mode, data));
        }
    }

    /// The number of bytes in all files.
    pub fn size(&self) -> usize {
        self.0.values().map(|(_, data)| data.len()).sum()
    }

    /// Writes the files below `folder`.
    pub fn unpack(&self, folder: &Path) -> Result<()> {
        for (path, (mode, data)) in &self.0 {
            let path = folder.join(path);
            if *mode == FOLDER {
                fs::create_dir_all(&path)?
            } else {
                fs::write(&path, data)?
            }
            fs::set_permissions(path, fs::Permissions::from_mode(*mode))?;
        }
        Ok(())
    }

    /// The archive as a cpio file (`newc`).
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        let entries = self.0.iter().map(|(path, (mode, data))| (&**path, *mode, &data[..]));
        let trailer = (Path::new("TRAILER!!!"), 0, &[][..]);
        for (inode, (path, mode, data)) in entries.chain([trailer]).enumerate() {
            let name = path.as_os_str().as_encoded_bytes();
            // Inode, mode, owner, group, links, time, size, four device numbers, name size, sum.
            let header =
                [inode, mode as usize, 0, 0, 1, 0, data.len(), 0, 0, 0, 0, name.len() + 1, 0];
            bytes.extend(b"070701");
            bytes.extend(header.iter().flat_map(|field| format!("{field:08x}").into_bytes()));
            for part in [&[name, b"\0"].concat(), data] {
                bytes.extend_from_slice(part);
                bytes.resize(bytes.len().next_multiple_of(ALIGNMENT), 0);
            }
        }
        bytes
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn folders_come_first_and_entries_are_aligned() {
        let mut archive = Archive::default();
        archive.program("bin/x", "hello");
        let text = String::from_utf8(archive.to_bytes()).unwrap();
        let starts: Vec<_> = text.match_indices("070701").map(|(at, _)| at).collect();
        assert_eq!(starts, [0, 116, 240]);
        assert_eq!(&text[110..116], "bin\0\0\0");
        assert_eq!(&text[226..240], "bin/x\0hello\0\0\0");
        assert_eq!(&text[130..138], "000081ed");
    }
}
