//! The lab's cache of folders that are slow to make.
//!
//! Invariant: an entry is named after all that it is made from, appears whole or not at all, and
//! never changes. So any number of checkouts can share one cache.

use std::fs::{self, File, TryLockError};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use crate::host::{empty_folder, progress};
use crate::workspace;

/// The cache's folder.
pub struct Cache(PathBuf);

impl Cache {
    /// Opens `GXEN_LAB_CACHE`, or else `target/lab`.
    pub fn open() -> Result<Self> {
        let path = workspace::path_from_env("GXEN_LAB_CACHE");
        Self::at(path.unwrap_or_else(|| workspace::target().join("lab")))
    }

    fn at(path: PathBuf) -> Result<Self> {
        fs::create_dir_all(&path).with_context(|| format!("cannot create {}", path.display()))?;
        Ok(Self(path))
    }

    /// The cache's folder.
    pub fn path(&self) -> &Path {
        &self.0
    }

    /// Returns the entry for `key`, first calling `make` on an empty folder if there is none.
    pub fn entry(
        &self,
        name: &str,
        key: impl Hash,
        make: impl FnOnce(&Path) -> Result<()>,
    ) -> Result<PathBuf> {
        let entry = self.0.join(format!("{name}-{}", digest(key)));
        if entry.exists() {
            return Ok(entry);
        }
        let lock = File::create(entry.with_extension("lock"))?;
        if let Err(TryLockError::WouldBlock) = lock.try_lock() {
            progress!("waiting for another run to make the lab's {name}");
        }
        lock.lock()?;
        if !entry.exists() {
            progress!("making the lab's {name}, once");
            let partial = entry.with_extension("partial");
            empty_folder(&partial)?;
            make(&partial).with_context(|| format!("cannot make the lab's {name}"))?;
            fs::rename(&partial, &entry)?;
        }
        Ok(entry)
    }
}

/// A short name for a value.
pub fn digest(value: impl Hash) -> String {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    format!("{:016x}", hasher.finish())
}

#[cfg(test)]
mod tests {
    use anyhow::bail;

    use super::*;

    #[test]
    fn an_entry_is_made_once_and_only_whole() {
        let path = std::env::temp_dir().join(format!("gxen-cache-{}", std::process::id()));
        let cache = Cache::at(path.clone()).unwrap();
        let interrupted = cache.entry("tree", 1, |folder| {
            fs::write(folder.join("half"), "")?;
            bail!("no network")
        });
        assert!(interrupted.is_err());

        let entry = cache.entry("tree", 1, |_| Ok(())).unwrap();
        assert!(!entry.join("half").exists());
        assert_eq!(cache.entry("tree", 1, |_| bail!("made twice")).unwrap(), entry);
        assert_ne!(cache.entry("tree", 2, |_| Ok(())).unwrap(), entry);
        fs::remove_dir_all(path).unwrap();
    }
}
