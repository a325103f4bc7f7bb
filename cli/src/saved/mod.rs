//! The file of `gxen save`: `xl`'s image, then what Gxen adds, then a footer.
//! `docs/saving.md` gives the layout. With `xl`'s image first, `xl` writes and reads it in place.
//!
//! Invariant: the file appears whole or not at all, and a [`SavedFile`] has been checked whole.
//! Threat: the file is trusted, as any `xl` image is, but it may be damaged or cut short.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use gxen_profile::{Board, Profile};
use gxen_protocol::GuestOrders;

use crate::error::{Error, Kind, Result};
use crate::text::printable;
use crate::xen::Uuid;

const MAGIC: [u8; 8] = *b"gxensave";
const VERSION: u32 = 1;
/// The footer is the image's length, and then these bytes: the checksum, the version and the magic.
const SEAL_BYTES: u64 = 16;
const FOOTER_BYTES: u64 = 8 + SEAL_BYTES;
/// How `xl`'s image starts.
const XL_MAGIC: &[u8] = b"Xen saved domain";
const READ_BYTES: u64 = 1 << 20;

/// All of a saved guest that is not in `xl`'s image.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Saved {
    /// Its name.
    pub name: String,
    /// Its UUID.
    pub uuid: Uuid,
    /// Its orders, with what `gxen set` had changed.
    pub orders: GuestOrders,
    /// The [`fingerprint`] of its GPU's profile.
    pub profile: u32,
    /// Where the paths in its xl file start.
    pub directory: PathBuf,
    /// Its xl file, for later reboots.
    pub config: Vec<u8>,
    /// What A3 exported.
    pub state: Vec<u8>,
}

/// Sums up the parts of a profile that a saved guest depends on. It leaves out the steps, which
/// differ a little each time that a board is provisioned.
pub fn fingerprint(profile: &Profile<'_>) -> u32 {
    let Board { chip_id, vbios_checksum, gpcs, rops, tpcs, .. } = profile.board();
    let board = [chip_id, vbios_checksum, gpcs.into(), rops.into(), u32::from_le_bytes(tpcs)];
    let words = board.into_iter().chain(profile.buffers()).flat_map(u32::to_le_bytes);
    // The context's first two words are A3's to set.
    crc32fast::hash(&words.chain(profile.golden().iter().skip(8).copied()).collect::<Vec<_>>())
}

impl Saved {
    fn encode(&self) -> Vec<u8> {
        let (uuid, orders) = (self.uuid.to_string(), self.orders.to_string());
        let fields = [
            self.name.as_bytes(),
            uuid.as_bytes(),
            orders.as_bytes(),
            &self.profile.to_le_bytes(),
            self.directory.as_os_str().as_bytes(),
            &self.config,
            &self.state,
        ];
        fields.map(|field| [&(field.len() as u32).to_le_bytes(), field].concat()).concat()
    }

    fn decode(mut bytes: &[u8]) -> Option<Self> {
        let mut field = || {
            let length = u32::from_le_bytes(bytes.split_off(..4)?.try_into().ok()?);
            bytes.split_off(..length as usize)
        };
        Some(Self {
            name: str::from_utf8(field()?).ok()?.into(),
            uuid: str::from_utf8(field()?).ok()?.parse().ok()?,
            orders: str::from_utf8(field()?).ok()?.parse().ok()?,
            profile: u32::from_le_bytes(field()?.try_into().ok()?),
            directory: OsStr::from_bytes(field()?).into(),
            config: field()?.into(),
            state: field()?.into(),
        })
    }
}

/// The CRC-32 of a file's first bytes.
fn checksum(file: &File, bytes: u64) -> io::Result<u32> {
    let (mut hasher, mut buffer) = (crc32fast::Hasher::new(), Vec::new());
    for offset in (0..bytes).step_by(READ_BYTES as usize) {
        buffer.resize((bytes - offset).min(READ_BYTES) as usize, 0);
        file.read_exact_at(&mut buffer, offset)?;
        hasher.update(&buffer);
    }
    Ok(hasher.finalize())
}

/// A file that is being written beside its final place. It is removed when this is dropped.
pub struct Draft {
    /// Where `xl` is to write its image.
    pub path: PathBuf,
    target: PathBuf,
    file: File,
}

impl Draft {
    /// Starts a file that only its owner can read, since it will hold a guest's memory.
    pub fn new(target: &Path) -> Result<Self> {
        let refuse = |why: String| {
            let what = format!("cannot write {}: {why}", printable(&target.to_string_lossy()));
            Error::new(Kind::Invalid, what, "name a file in a directory that you can write")
        };
        let resolved = fs::canonicalize(target).or_else(|_| std::path::absolute(target));
        let target = resolved.map_err(|error| refuse(error.to_string()))?;
        if target.as_os_str().as_bytes().ends_with(b"/") || target.exists() && !target.is_file() {
            return Err(refuse("it is not a plain file".into()));
        }
        let path = target.with_added_extension(format!("{}.partial", std::process::id()));
        let file = File::options().read(true).append(true).create_new(true).mode(0o600).open(&path);
        Ok(Self { file: file.map_err(|error| refuse(error.to_string()))?, path, target })
    }

    /// Adds the rest to `xl`'s image, and puts the file in its place once it is on the disk.
    pub fn finish(mut self, saved: &Saved) -> Result<()> {
        self.seal(saved).map_err(|error| Error::file("write", &self.target, &error))
    }

    fn seal(&mut self, saved: &Saved) -> io::Result<()> {
        let image_bytes = self.file.metadata()?.len();
        let rest = [&saved.encode()[..], &image_bytes.to_le_bytes()].concat();
        self.file.write_all(&rest)?;
        let checksum = checksum(&self.file, image_bytes + rest.len() as u64)?;
        self.file
            .write_all(&[&checksum.to_le_bytes()[..], &VERSION.to_le_bytes(), &MAGIC].concat())?;
        self.file.sync_all()?;
        let directory = File::open(self.target.parent().unwrap_or(Path::new("/")))?;
        fs::rename(&self.path, &self.target)?;
        directory.sync_all()
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}

/// A file that has passed every check.
#[derive(Debug)]
pub struct SavedFile {
    /// The file, which starts with `xl`'s image. It stays the same if another takes its name.
    pub image: File,
    /// The rest.
    pub saved: Saved,
}

impl SavedFile {
    /// Reads the whole file, and refuses it if anything is amiss.
    pub fn open(path: &Path) -> Result<Self> {
        Self::check(path).map_err(|error| {
            let what = format!("cannot restore {}: {error}", printable(&path.to_string_lossy()));
            let advice = match error.kind() {
                io::ErrorKind::Unsupported => {
                    "use the release of gxen that saved it, or a later one"
                }
                io::ErrorKind::PermissionDenied => "run this as root",
                _ => "give a whole file that `gxen save` wrote",
            };
            Error::new(Kind::Invalid, what, advice)
        })
    }

    fn check(path: &Path) -> io::Result<Self> {
        if !fs::metadata(path)?.is_file() {
            return Err(io::Error::other("it is not a plain file"));
        }
        let image = File::open(path)?;
        let read = |offset: u64, bytes: u64| {
            let mut buffer = vec![0; bytes as usize];
            image.read_exact_at(&mut buffer, offset).map(|()| buffer)
        };
        let length = image.metadata()?.len();
        let footer = length.saturating_sub(FOOTER_BYTES);
        let bytes = read(footer, length - footer)?;
        let Some(&[low, high, sum, version]) =
            bytes.strip_suffix(&MAGIC).map(|it| it.as_chunks().0)
        else {
            let start = read(0, length.min(XL_MAGIC.len() as u64))?;
            return Err(io::Error::other(match start == XL_MAGIC {
                true => "it is cut short, or plain `xl save` wrote it",
                false => "it is not a saved guest",
            }));
        };
        let [low, high, sum, version] = [low, high, sum, version].map(u32::from_le_bytes);
        if version != VERSION {
            let why = format!("it has format {version}, and this gxen reads format {VERSION}");
            return Err(io::Error::new(io::ErrorKind::Unsupported, why));
        }
        if checksum(&image, length - SEAL_BYTES)? != sum {
            return Err(io::Error::other("it is damaged: its checksum is wrong"));
        }
        let image_bytes = u64::from(high) << 32 | u64::from(low);
        let saved = Saved::decode(&read(image_bytes, footer.saturating_sub(image_bytes))?);
        Ok(Self { saved: saved.ok_or_else(|| io::Error::other("it is malformed"))?, image })
    }
}

#[cfg(test)]
mod tests;
