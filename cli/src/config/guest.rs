//! A guest's xl file, checked for everything that can be known before a domain exists.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use super::actions::Actions;
use super::units::MIB;
use super::vgpu::{self, Vgpu};
use super::xl::{Value, XlFile};
use super::{Mistake, decode, warnings};
use crate::error::{Error, Kind, Result};
use crate::text::{cite, printable};
use crate::xen::Uuid;

/// Far above any xl file, so that naming a disk image by mistake fails at once.
const MAX_FILE_BYTES: u64 = 1 << 20;

/// What `xl` gives a guest whose file names no `memory`.
const DEFAULT_MEMORY_MIB: u32 = 32;

/// An xl file that can be given a virtual GPU.
#[derive(Clone, Debug)]
pub struct GuestConfig {
    /// Where it came from, for messages.
    pub origin: String,
    /// The whole file.
    pub file: XlFile,
    /// Its `vgpu` line, with the defaults filled in.
    pub vgpu: Vgpu,
    /// Its `uuid`, if it has one.
    pub uuid: Option<Uuid>,
    /// Its `max_grant_frames`, if it has one: the frames that the guest keeps for itself.
    pub grant_frames: Option<u16>,
    /// Its `on_reboot` and the like.
    pub actions: Actions,
}

impl GuestConfig {
    /// Reads a file. As with `xl create`, the `extra` statements count as its last lines.
    pub fn read(path: &Path, extra: &[String]) -> Result<Self> {
        let origin = printable(&path.to_string_lossy());
        let refuse = |why: String| {
            let what = format!("cannot read {origin}: {why}");
            Error::new(Kind::Invalid, what, "give the path of the guest's xl file")
        };
        let mut bytes = Vec::new();
        File::open(path)
            .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
            .map_err(|error| refuse(error.to_string()))?;
        if bytes.len() as u64 > MAX_FILE_BYTES {
            return Err(refuse("it is larger than 1 MiB".into()));
        }
        let mut text = decode::normalise(&bytes).map_err(|mistake| locate(&origin, mistake))?;
        text.extend(extra.join("\n").bytes());
        Self::parse(&origin, &text)
    }

    /// Checks the contents of a file.
    pub fn parse(origin: &str, text: &[u8]) -> Result<Self> {
        let checked = XlFile::parse(text).and_then(|file| {
            let vgpu = vgpu_line(&file)?;
            require_hvm(&file)?;
            file.string("name")?;
            let (uuid, grant_frames) = (uuid(&file)?, grant_frames(&file)?);
            let actions = Actions::read(&file)?;
            Ok(Self { origin: origin.into(), file, vgpu, uuid, grant_frames, actions })
        });
        checked.map_err(|mistake| locate(origin, mistake))
    }

    /// What it says that is taken, but will not do what its writer meant.
    pub fn warnings(&self) -> Vec<Error> {
        let mistakes = warnings::find(&self.file, &self.vgpu);
        mistakes.into_iter().map(|mistake| locate(&self.origin, mistake)).collect()
    }

    /// The RAM that the guest starts with, and the most that it can grow to.
    pub fn ram_bytes(&self) -> (u64, u64) {
        let memory = self.file.number("memory").unwrap_or(DEFAULT_MEMORY_MIB);
        let most = self.file.number("maxmem").unwrap_or(memory).max(memory);
        (u64::from(memory) * MIB, u64::from(most) * MIB)
    }

    /// The most vCPUs that the guest can have.
    pub fn vcpus(&self) -> u32 {
        self.file.number("maxvcpus").max(self.file.number("vcpus")).unwrap_or(1)
    }

    /// The domain's name, without which `xl` creates nothing.
    pub fn name(&self) -> Result<&str> {
        match self.file.string("name") {
            Ok(Some((name, _))) if !name.is_empty() => Ok(name),
            _ => {
                let mistake = Mistake::new("the guest has no name", "add name = \"NAME\"");
                Err(locate(&self.origin, mistake))
            }
        }
    }
}

fn locate(origin: &str, Mistake { line, what, advice }: Mistake) -> Error {
    let line = line.map(|line| format!(":{line}")).unwrap_or_default();
    Error::new(Kind::Invalid, format!("{origin}{line}: {what}"), advice)
}

/// `xl` takes any prefix of `hvm`, under `type` or the older `builder`, and defaults to PV.
fn require_hvm(file: &XlFile) -> std::result::Result<(), Mistake> {
    let mut given = false;
    for key in ["type", "builder"] {
        let Some((kind, line)) = file.string(key)? else { continue };
        if !"hvm".starts_with(kind) {
            let what = format!("a guest of {key} {} cannot have a virtual GPU", cite(kind));
            return Err(Mistake::new(what, format!("write {key} = \"hvm\"")).at(line));
        }
        given = true;
    }
    if given {
        return Ok(());
    }
    let what = "with no type xl makes a PV guest, which cannot have a virtual GPU";
    let line = file.settings.get("vgpu").map_or(1, |setting| setting.line);
    Err(Mistake::new(what, "add type = \"hvm\"").at(line))
}

fn uuid(file: &XlFile) -> std::result::Result<Option<Uuid>, Mistake> {
    let Some((text, line)) = file.string("uuid")? else { return Ok(None) };
    let advice = "write it as uuidgen prints it, or leave the line out";
    let mistake = Mistake::new(format!("{} is not a UUID", cite(text)), advice);
    text.parse().map(Some).map_err(|()| mistake.at(line))
}

fn grant_frames(file: &XlFile) -> std::result::Result<Option<u16>, Mistake> {
    let Some((text, line)) = file.string("max_grant_frames")? else { return Ok(None) };
    let frames = file.number("max_grant_frames").and_then(|frames| u16::try_from(frames).ok());
    let what = format!("{} is not a valid max_grant_frames", cite(text));
    let mistake = Mistake::new(what, "give a whole number from 1 to 65535");
    frames.filter(|&frames| frames > 0).map(Some).ok_or(mistake.at(line))
}

fn vgpu_line(file: &XlFile) -> std::result::Result<Vgpu, Mistake> {
    let mut vgpu = Vgpu::default();
    refuse_stray_keys(file)?;
    let Some(setting) = file.settings.get("vgpu") else { return Ok(vgpu) };
    let values = match &setting.value {
        Value::List(items) => items,
        atom => std::slice::from_ref(atom),
    };
    let line = match values {
        [] => return Ok(vgpu),
        [Value::Atom(line)] => String::from_utf8_lossy(line),
        _ => {
            let advice = "put all its settings in one string: vgpu = \"vram=512M,weight=2\"";
            return Err(Mistake::new("a guest has one virtual GPU", advice).at(setting.line));
        }
    };
    for item in vgpu::items(&line) {
        vgpu.apply(item).map_err(|mistake| mistake.at(setting.line_of(item)))?;
    }
    Ok(vgpu)
}

/// `xl` ignores keys that it does not know, so a slip would silently give the defaults.
fn refuse_stray_keys(file: &XlFile) -> std::result::Result<(), Mistake> {
    let misspelt = |key: &str| key != "vcpu" && strsim::damerau_levenshtein(key, "vgpu") == 1;
    for (key, setting) in &file.settings {
        let advice = match key.as_str() {
            "vram" | "aperture" => format!("move it into the vgpu line: vgpu = \"{key}=...\""),
            _ if misspelt(key) && !file.settings.contains_key("vgpu") => {
                "did you mean `vgpu`?".into()
            }
            _ => continue,
        };
        return Err(Mistake::new(format!("unknown key {}", cite(key)), advice).at(setting.line));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> Result<GuestConfig> {
        GuestConfig::parse("g.cfg", text.as_bytes())
    }

    #[test]
    fn the_line_may_be_a_string_a_list_or_in_parts() {
        for line in [
            "vgpu = 'weight=2'",
            "VGPU = [\n 'WEIGHT = 2', # mine\n]",
            "vgpu = 'vram=512'; vgpu += ',weight=2'",
            "vgpu = 'nonsense'\nvgpu = 'weight=2'",
        ] {
            let config = parse(&format!("builder = 'hvm'\n{line}")).unwrap();
            assert_eq!(config.vgpu, Vgpu { weight: 2, ..Vgpu::default() }, "{line}");
        }
        assert_eq!(parse("type = 'hvm'; vcpus = 2").unwrap().vgpu, Vgpu::default());
    }

    #[test]
    fn refusals_name_the_file_and_the_line() {
        for (text, start) in [
            ("name = 'a'\ntype = 'pvh'", "g.cfg:2: a guest of type `pvh`"),
            ("type = 'hvm'\nbuilder = 'generic'", "g.cfg:2: a guest of builder"),
            ("name = 'a'\nvgpu = ''", "g.cfg:2: with no type"),
            ("type = 'hvm'\nvgpu = [\n'cap=0']", "g.cfg:3: `0` is not a valid cap"),
            ("type = 'hvm'\nvgpu = 'x=1'\nvgpu += ',cap=1'", "g.cfg:2: unknown vgpu key `x`"),
            ("type = 'hvm'\nvgpu = ['cap=1', 'cap=2']", "g.cfg:2: a guest has one"),
            ("type = 'hvm'\nvpgu = 'cap=1'", "g.cfg:2: unknown key `vpgu`"),
            ("type = 'hvm'\nvram = 1024", "g.cfg:2: unknown key `vram`"),
        ] {
            let error = parse(text).unwrap_err();
            assert!(error.what.starts_with(start), "{error}");
            assert_eq!(error.kind, Kind::Invalid);
        }
    }
}
