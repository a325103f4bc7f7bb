//! The trusted guest's only file system: this program, its libraries and the kernel modules.

use std::collections::HashSet;
use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use crate::GUEST_MODULES;
use crate::error::{Doing, Error};

/// Where the guest finds libraries, whatever the host's loader is set up to search.
pub const LIBRARIES: &str = "/libraries";

const MODE_FOLDER: usize = 0o040_755;
const MODE_PROGRAM: usize = 0o100_755;

/// Writes the archive, and returns its size. The modules must be in loading order.
pub fn write(path: &Path, modules: &[PathBuf]) -> Result<u64, Error> {
    let program = std::env::current_exe().doing("find this program")?;
    let mut files = libraries(&program)?;
    files.push(("/init".into(), program));
    files.extend(modules.iter().enumerate().map(|(index, module)| {
        let name = module.file_name().unwrap_or_default().display();
        (format!("{GUEST_MODULES}/{index:03}-{name}").into(), module.clone())
    }));

    let action = format!("write {}", path.display());
    let mut archive = Archive::new(BufWriter::new(File::create(path).doing(&action)?));
    for (inside, source) in files {
        let bytes = fs::read(&source).doing(format_args!("read {}", source.display()))?;
        archive.add(&inside, &bytes).doing(&action)?;
    }
    archive.finish().and_then(|()| Ok(fs::metadata(path)?.len())).doing(action)
}

/// Asks the dynamic loader, as `ldd` does. A static program just prints its version.
fn libraries(program: &Path) -> Result<Vec<(PathBuf, PathBuf)>, Error> {
    let mut command = Command::new(program);
    command.arg("--version").env("LD_TRACE_LOADED_OBJECTS", "1").stdin(Stdio::null());
    let listing = command.output().doing("list this program's libraries")?.stdout;
    Ok(String::from_utf8_lossy(&listing).lines().filter_map(library).collect())
}

/// A library's place in the guest, and on the host.
fn library(line: &str) -> Option<(PathBuf, PathBuf)> {
    let (line, _address) = line.trim().rsplit_once(" (")?;
    match line.split_once(" => ") {
        // An absolute name, as the loader's own is, stays as it is.
        Some((name, path)) => Some((Path::new(LIBRARIES).join(name), path.into())),
        None => line.starts_with('/').then(|| (line.into(), line.into())),
    }
}

/// A cpio archive in the "new ASCII" format.
struct Archive<W> {
    out: W,
    folders: HashSet<PathBuf>,
}

impl<W: Write> Archive<W> {
    fn new(out: W) -> Self {
        Self { out, folders: HashSet::from(["/".into()]) }
    }

    /// Adds a file, after the folders above it.
    fn add(&mut self, path: &Path, bytes: &[u8]) -> io::Result<()> {
        let folders: Vec<&Path> = path.ancestors().skip(1).collect();
        for folder in folders.into_iter().rev() {
            if self.folders.insert(folder.into()) {
                self.entry(folder, MODE_FOLDER, &[])?;
            }
        }
        self.entry(path, MODE_PROGRAM, bytes)
    }

    fn finish(mut self) -> io::Result<()> {
        self.entry(Path::new("TRAILER!!!"), 0, &[])?;
        self.out.flush()
    }

    fn entry(&mut self, path: &Path, mode: usize, bytes: &[u8]) -> io::Result<()> {
        let name = format!("{}\0", path.strip_prefix("/").unwrap_or(path).display());
        // Inode, mode, owner, group, links, time, size, four device numbers, name size, check.
        let fields = [0, mode, 0, 0, 1, 0, bytes.len(), 0, 0, 0, 0, name.len(), 0];
        let header = format!("070701{}{name}", fields.map(|field| format!("{field:08x}")).concat());
        for part in [header.as_bytes(), bytes] {
            self.out.write_all(part)?;
            self.out.write_all(&[0; 3][..part.len().next_multiple_of(4) - part.len()])?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_loader_keeps_its_path_and_libraries_move() {
        let listing =
            "\tlinux-vdso.so.1 (0x1)\n\tlibc.so.6 => /a b/libc.so.6 (0x2)\n\t/lib64/ld.so (0x3)";
        let found: Vec<_> = listing.lines().filter_map(library).collect();
        let expected =
            [("/libraries/libc.so.6", "/a b/libc.so.6"), ("/lib64/ld.so", "/lib64/ld.so")];
        assert_eq!(found, expected.map(|(inside, source)| (inside.into(), source.into())));
    }

    #[test]
    fn entries_are_aligned_and_follow_their_folders() {
        let mut bytes = Vec::new();
        let mut archive = Archive::new(&mut bytes);
        archive.add(Path::new("/a/b/one"), b"1").unwrap();
        archive.add(Path::new("/a/two"), b"22222").unwrap();
        archive.finish().unwrap();
        let text = String::from_utf8(bytes).unwrap();
        let starts: Vec<usize> = text.match_indices("070701").map(|(at, _)| at).collect();
        assert!(starts.iter().all(|at| at % 4 == 0));
        let names: Vec<_> =
            starts.iter().filter_map(|at| text[at + 110..].split('\0').next()).collect();
        assert_eq!(names, ["a", "a/b", "a/b/one", "a/two", "TRAILER!!!"]);
    }
}
