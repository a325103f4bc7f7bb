//! Finds the host's kernel, its nouveau module and what that depends on.

use std::fs;
use std::path::{Path, PathBuf};

use crate::error::{Doing, Error};

/// The trusted guest's kernel.
#[derive(Debug)]
pub struct Kernel {
    pub image: PathBuf,
    /// In loading order, so nouveau is last.
    pub modules: Vec<PathBuf>,
}

impl Kernel {
    /// Takes the running kernel's files for those that are not given.
    pub fn find(image: Option<&Path>, modules: Option<&Path>) -> Result<Self, Error> {
        let release = fs::read_to_string("/proc/sys/kernel/osrelease");
        let release = release.doing("read the kernel's release")?;
        let or_running = |path: Option<&Path>, prefix| {
            path.map_or_else(|| format!("{prefix}{}", release.trim()).into(), Path::to_owned)
        };
        let path = or_running(image, "/boot/vmlinuz-");
        let image = path.canonicalize().ok().filter(|image| image.is_file());
        let image = image.ok_or(Error::NoKernel { path })?;

        let folder = or_running(modules, "/lib/modules/");
        let path = folder.join("modules.dep");
        let order = fs::read_to_string(&path).ok().and_then(|list| load_order(&list, &folder));
        Ok(Self { image, modules: order.ok_or(Error::NoNouveau { path })? })
    }
}

/// A line of `modules.dep` names a module and then all that it needs, the most basic last.
fn load_order(list: &str, folder: &Path) -> Option<Vec<PathBuf>> {
    let is_nouveau =
        |path: &str| Path::new(path).file_prefix().is_some_and(|name| name == "nouveau");
    let mut lines = list.lines().filter_map(|line| line.split_once(':'));
    let (nouveau, needs) = lines.find(|(module, _)| is_nouveau(module))?;
    Some(needs.split_whitespace().rev().chain([nouveau]).map(|path| folder.join(path)).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn dependencies_load_first() {
        let list = "a/not-nouveau.ko: a/x.ko\nb/nouveau.ko.xz: b/ttm.ko.xz b/drm.ko.xz\n";
        let expected = ["/m/b/drm.ko.xz", "/m/b/ttm.ko.xz", "/m/b/nouveau.ko.xz"];
        assert_eq!(load_order(list, Path::new("/m")).unwrap(), expected.map(PathBuf::from));
        assert_eq!(load_order("a/x.ko: b/nouveau.ko\n", Path::new("/m")), None);
    }

    #[test]
    fn missing_files_are_named() {
        let (absent, present) = (Path::new("/no/such"), std::env::current_exe().unwrap());
        let error = Kernel::find(Some(absent), None).unwrap_err();
        assert_eq!(error.to_string(), "there is no kernel at /no/such");
        let error = Kernel::find(Some(&present), Some(absent)).unwrap_err();
        assert_eq!(error.to_string(), "/no/such/modules.dep lists no nouveau module");
    }
}
