//! Makes stock nouveau do everything that the profile needs.

use std::ffi::CStr;
use std::fs::File;
use std::io::ErrorKind;
use std::path::Path;

use super::Result;
use crate::error::Doing;
use crate::sys;

/// No display; the POST even on a board that has had one; the VBIOS from the ROM, as A3 reads
/// it; nouveau's own firmware; and small MMU buffers, since clearing them is traced word by word.
pub const OPTIONS: &CStr =
    c"modeset=2 runpm=0 config=NvForcePost=1,NvBios=PROM,NvGrUseFW=0,MmuDebugBufferSize=4096";

const RENDER_NODE: &str = "/dev/dri/renderD128";
const CHANNEL_ALLOC: u8 = 2;
const CHANNEL_ALLOC_WORDS: usize = 22;
const CHANNEL_ID_WORD: usize = 2;
const OBJECT_ALLOC: u8 = 4;
/// nouveau starts an engine when its first object is made.
const ENGINE_CLASSES: [(&str, u32); 2] = [("copy engine 0", 0x90b5), ("PGRAPH", 0x90c0)];

/// Loads a module, unless the kernel has it already.
pub fn load(module: &Path, options: &CStr) -> Result<()> {
    let compressed = module.extension().is_some_and(|extension| extension != "ko");
    match File::open(module).and_then(|file| sys::load_module(&file, options, compressed)) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(()),
        Err(error) if compressed && error.kind() == ErrorKind::Unsupported => {
            Err("its kernel cannot unpack modules (it lacks CONFIG_MODULE_DECOMPRESS)".into())
        }
        loaded => Ok(loaded.doing(format_args!("load {}", module.display()))?),
    }
}

/// A channel with a context on both engines, which never runs on either.
pub struct Channel {
    pub id: u32,
    _device: File,
}

impl Channel {
    pub fn open() -> Result<Self> {
        let device = File::options().read(true).write(true).open(RENDER_NODE);
        let device = device.doing(format_args!("open {RENDER_NODE}"))?;
        let mut channel = [0; CHANNEL_ALLOC_WORDS];
        sys::drm_command(&device, CHANNEL_ALLOC, &mut channel).doing("make a channel")?;
        let id = channel[CHANNEL_ID_WORD];
        for (engine, class) in ENGINE_CLASSES {
            // The class serves as the object's handle too.
            sys::drm_command(&device, OBJECT_ALLOC, &mut [id, class, class])
                .doing(format_args!("start {engine}"))?;
        }
        Ok(Self { id, _device: device })
    }
}
