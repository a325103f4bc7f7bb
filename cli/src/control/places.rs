//! Where profiles, images and run-time files live.

use std::fs::{self, DirBuilder};
use std::io::ErrorKind;
use std::os::unix::fs::DirBuilderExt;
use std::path::PathBuf;

use gxen_profile::{Board, Profile};

use crate::config::bdf::Bdf;
use crate::error::{Error, Kind, Result};

const PROFILE_SUFFIX: &str = ".profile";

/// One of the two unikernels.
#[derive(Clone, Copy)]
pub struct Image {
    /// The name of its file, and the start of its domains' names.
    pub name: &'static str,
    /// What the build script put into this binary; usually nothing.
    carried: &'static [u8],
}

impl Image {
    /// The driver domain.
    pub const A3: Self =
        Self { name: "gxen-a3", carried: include_bytes!(concat!(env!("OUT_DIR"), "/gxen-a3")) };
    /// The device model.
    pub const MODEL: Self =
        Self { name: "gxen-dm", carried: include_bytes!(concat!(env!("OUT_DIR"), "/gxen-dm")) };
}

/// The directories that `gxen` uses.
#[derive(Clone, Debug)]
pub struct Places {
    /// Locks and other files that end with the host's uptime.
    pub run: PathBuf,
    /// Board profiles.
    pub state: PathBuf,
    /// The two unikernel images.
    pub images: PathBuf,
}

impl Places {
    /// The system's directories, or those that `GXEN_STATE` and `GXEN_IMAGES` name.
    pub fn system() -> Self {
        let place = |variable, default: &str| {
            let named = std::env::var_os(variable).and_then(|path| std::path::absolute(path).ok());
            named.unwrap_or_else(|| default.into())
        };
        Self {
            run: "/run/gxen".into(),
            state: place("GXEN_STATE", "/var/lib/gxen"),
            images: place("GXEN_IMAGES", "/usr/lib/gxen"),
        }
    }

    /// Makes the run-time directory, for root alone: guests' xl files pass through it.
    pub fn make_run_directory(&self) -> Result<()> {
        let made = DirBuilder::new().recursive(true).mode(0o700).create(&self.run);
        made.map_err(|error| Error::file("create", &self.run, &error))
    }

    /// Where a GPU's board profile belongs.
    pub fn profile(&self, gpu: Bdf) -> PathBuf {
        self.state.join(format!("{gpu}{PROFILE_SUFFIX}"))
    }

    /// Where the options of a GPU's last A3 wait for the next.
    pub fn last_options(&self, gpu: Bdf) -> PathBuf {
        self.run.join(format!("{gpu}.options"))
    }

    /// The board that a GPU's profile describes, if the profile is there and whole.
    pub fn board(&self, gpu: Bdf) -> Result<Board> {
        self.with_profile(gpu, |profile| profile.board())
    }

    /// Looks at a GPU's profile, if it is there and whole.
    pub fn with_profile<T>(&self, gpu: Bdf, look: impl FnOnce(&Profile<'_>) -> T) -> Result<T> {
        let path = self.profile(gpu);
        let (kind, why) = match fs::read(&path) {
            Ok(file) => match Profile::parse(&file) {
                Ok(profile) => return Ok(look(&profile)),
                Err(error) => (Kind::Invalid, format!("is unusable: {error}")),
            },
            Err(error) if error.kind() == ErrorKind::NotFound => {
                (Kind::Unavailable, "is missing".into())
            }
            Err(error) => return Err(Error::file("read", &path, &error)),
        };
        let what = format!("the board profile {} {why}", path.display());
        Err(Error::new(kind, what, format!("run `gxen provision {gpu}`")))
    }

    /// The GPUs that have a profile, in the order of their addresses.
    pub fn provisioned(&self) -> Vec<Bdf> {
        let names =
            fs::read_dir(&self.state).into_iter().flatten().flatten().map(|file| file.file_name());
        let mut gpus: Vec<Bdf> = names
            .filter_map(|name| name.to_str()?.strip_suffix(PROFILE_SUFFIX)?.parse().ok())
            .collect();
        gpus.sort();
        gpus.dedup();
        gpus
    }

    /// An image's file: the installed one, or else a copy of the one that this binary carries.
    pub fn image(&self, image: Image) -> Result<PathBuf> {
        let installed = self.images.join(image.name);
        if installed.is_file() {
            return Ok(installed);
        }
        if image.carried.is_empty() {
            let what = format!("the image {} is missing", installed.display());
            let advice = "install the package, or run `cargo xtask images` and set GXEN_IMAGES=target/images";
            return Err(Error::new(Kind::Unavailable, what, advice));
        }
        let directory = self.state.join("images");
        let copy = directory.join(image.name);
        if fs::read(&copy).ok().as_deref() != Some(image.carried) {
            let draft = copy.with_added_extension(std::process::id().to_string());
            fs::create_dir_all(directory)
                .and_then(|()| fs::write(&draft, image.carried))
                .and_then(|()| fs::rename(&draft, &copy))
                .map_err(|error| Error::file("write", &copy, &error))?;
        }
        Ok(copy)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_installed_image_comes_before_a_carried_one() {
        let files = tempfile::tempdir().unwrap();
        let path = files.path();
        let places = Places { run: path.into(), state: path.into(), images: path.into() };
        let contents = |carried| {
            places.image(Image { name: "a", carried }).map(|file| fs::read(file).unwrap())
        };
        assert_eq!(contents(b"").unwrap_err().kind, Kind::Unavailable);
        assert_eq!(contents(b"old").unwrap(), b"old");
        assert_eq!(contents(b"new").unwrap(), b"new");
        fs::write(path.join("a"), "installed").unwrap();
        assert_eq!(contents(b"new").unwrap(), b"installed");
    }
}
