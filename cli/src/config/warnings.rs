//! What an xl file may say, but should not: lines that nothing reads, and settings that cannot work.
//!
//! These are warnings since a file that `gxen` has ever taken must be taken still.

use super::Mistake;
use super::units::{MIB, PAGE_BYTES, show_size, show_timeout};
use super::vgpu::{self, KEYS, Vgpu};
use super::xl::{Setting, Value, XlFile};
use crate::text::{cite, closest};

/// Mesa sets 3 MiB of local memory aside for each TPC as it starts, beside its own buffers.
const MESA_VRAM_BYTES: u64 = 64 * MIB;
/// Below this, a turn on the GPU is about as long as the limit.
const SHORT_TIMEOUT_MS: u64 = 100;
/// Options of `gxen up`. `slice` is one too, but `xl` has a key of that name.
const A3_OPTIONS: [&str; 4] = ["policy", "guests", "patience", "page_tables"];
/// How a key that is meant for the GPU may begin.
const PREFIXES: [&str; 3] = ["vgpu", "gpu", "gxen"];

/// Every warning, in the order of their lines.
pub fn find(file: &XlFile, vgpu: &Vgpu) -> Vec<Mistake> {
    let mut found: Vec<_> =
        file.settings.iter().filter_map(|(key, it)| Some(stray(key)?.at(it.line))).collect();
    if let Some(setting) = file.settings.get("vgpu") {
        found.extend(unworkable(setting, vgpu).into_iter().map(|it| it.at(setting.line)));
        found.extend(replaced(setting));
    }
    if file.number("max_grant_version").is_some_and(|version| version > 1) {
        let what = "a guest with a virtual GPU gets version 1 of the grant table";
        let line = file.settings["max_grant_version"].line;
        found.push(Mistake::new(what, "leave max_grant_version out").at(line));
    }
    found.sort_by_key(|mistake| mistake.line);
    found
}

/// A key that `xl` ignores, and that looks as if it was meant for Gxen.
fn stray(key: &str) -> Option<Mistake> {
    let rest = PREFIXES.iter().find_map(|prefix| key.strip_prefix(prefix));
    let word = rest.map(|rest| rest.trim_start_matches(['_', '.'])).filter(|it| !it.is_empty());
    let word = word.unwrap_or(key);
    let stem = word.rsplit_once('_').map_or(word, |(stem, _)| stem);
    // Short keys are too near to those of `xl` for a guess.
    let guess = closest(word, &KEYS).filter(|it| it.len() > 4 || [word, stem].contains(it));
    let advice = match guess.or(KEYS.into_iter().find(|it| *it == stem)) {
        // `cap` is xl's own limit on CPU time.
        _ if ["vgpu", "vcpu", "cap"].contains(&key) => return None,
        Some(meant) => format!("move it into the vgpu line: vgpu = \"{meant}=...\""),
        None if A3_OPTIONS.contains(&word) => {
            format!("it belongs to the whole GPU: run `gxen up --{} ...`", word.replace('_', "-"))
        }
        None if rest.is_some() || strsim::damerau_levenshtein(key, "vgpu") == 1 => {
            format!("put all settings in the vgpu line; its keys are {}", KEYS.join(", "))
        }
        None => return None,
    };
    Some(Mistake::new(format!("the key {} does nothing", cite(key)), advice))
}

fn unworkable(setting: &Setting, vgpu: &Vgpu) -> Vec<Mistake> {
    let mut found = Vec::new();
    let vram = show_size(vgpu.vram_bytes);
    if setting.value == Value::List(Vec::new()) {
        found.push(Mistake::new(
            format!("an empty list means none to xl, but `gxen create` gives a GPU with {vram}"),
            "for a guest without one, use `xl create`; otherwise write vgpu = \"vram=512M\"",
        ));
    }
    if vgpu.vram_bytes < MESA_VRAM_BYTES {
        let need = show_size(MESA_VRAM_BYTES);
        found.push(Mistake::new(
            format!("Mesa needs about {need} of VRAM for each program, and cannot start in {vram}"),
            "for OpenGL or OpenCL, give vram=64M or more",
        ));
    }
    if vgpu.mapped_pages.is_some_and(|pages| u64::from(pages) * PAGE_BYTES < MESA_VRAM_BYTES) {
        found.push(Mistake::new(
            "a suspend maps each buffer of VRAM whole, and Mesa's do not fit this mapped_ram",
            "to save a guest that runs OpenGL or OpenCL, give mapped_ram=64M or more",
        ));
    }
    if (1..SHORT_TIMEOUT_MS).contains(&vgpu.timeout_ms) {
        found.push(Mistake::new(
            format!("a timeout of {} ends ordinary kernels as hung", show_timeout(vgpu.timeout_ms)),
            "give a time that is longer than the guest's longest kernel, such as timeout=10s",
        ));
    }
    found
}

/// A `vgpu` line with keys that a later one drops.
fn replaced(setting: &Setting) -> Option<Mistake> {
    let (earlier, line) = setting.replaced.as_ref()?;
    let kept = keys(&setting.value);
    let lost = keys(earlier).into_iter().find(|key| !kept.contains(key))?;
    let what = format!("{} does nothing, as line {} replaces this one", cite(&lost), setting.line);
    Some(Mistake::new(what, "put all settings in one vgpu line").at(*line))
}

fn keys(value: &Value) -> Vec<String> {
    match value {
        Value::List(items) => items.iter().flat_map(keys).collect(),
        Value::Atom(line) => vgpu::items(&String::from_utf8_lossy(line))
            .filter_map(|item| Some(item.split_once('=')?.0.trim().to_lowercase()))
            .collect(),
    }
}

#[cfg(test)]
mod tests {
    use crate::config::GuestConfig;

    fn warnings(lines: &str) -> Vec<String> {
        let text = format!("type = 'hvm'\n{lines}");
        let config = GuestConfig::parse("g.cfg", text.as_bytes()).unwrap();
        config.warnings().iter().map(ToString::to_string).collect()
    }

    #[test]
    fn each_is_named_with_its_line_and_its_fix() {
        for (lines, named, fix) in [
            ("weight = 5", "`weight`", "vgpu = \"weight="),
            ("wieght = 5", "`wieght`", "vgpu = \"weight="),
            ("timeout = 60", "`timeout`", "vgpu = \"timeout="),
            ("timeout_ms = 60", "`timeout_ms`", "vgpu = \"timeout="),
            ("mapped_ram = 512", "`mapped_ram`", "vgpu = \"mapped_ram="),
            ("vram_size = 512", "`vram_size`", "vgpu = \"vram="),
            ("vgpu_vram = 1024", "`vgpu_vram`", "vgpu = \"vram="),
            ("vgpu.cap = 50", "`vgpu.cap`", "vgpu = \"cap="),
            ("gpu_weight = 2", "`gpu_weight`", "vgpu = \"weight="),
            ("gpu = '01:00.0'; vgpu = ''", "`gpu`", "vgpu = \"gpu="),
            ("gxen_colour = 1", "`gxen_colour`", "its keys are vram"),
            ("vpgu = 'cap=1'; vgpu = ''", "`vpgu`", "its keys are vram"),
            ("policy = 'shared'", "`policy`", "gxen up --policy"),
            ("vgpu = []", "gives a GPU with 512 MiB", "`xl create`"),
            ("vgpu = 'vram=32M'", "Mesa needs about 64 MiB", "vram=64M"),
            ("vgpu = 'vram=63'", "cannot start in 63 MiB", "vram=64M"),
            ("vgpu = 'mapped_ram=32M'", "a suspend", "mapped_ram=64M"),
            ("vgpu = 'timeout=10ms'", "10 ms", "timeout=10s"),
            ("vgpu = 'weight=2'\nvgpu = 'cap=50'", "`weight` does nothing", "one vgpu line"),
            ("max_grant_version = 2", "version 1", "leave"),
        ] {
            let [warning] = &warnings(lines)[..] else { panic!("{lines}: {:?}", warnings(lines)) };
            assert!(warning.starts_with("g.cfg:2: "), "{warning}");
            assert!(warning.contains(named) && warning.contains(fix), "{warning}");
        }
    }

    #[test]
    fn the_keys_of_xl_and_settings_that_work_pass_in_silence() {
        let keys = "cap cpu_weight cpus vcpus vga videoram memory maxmem hap nx pae slice period \
            timer_mode vnc vif vfb vpmu vtpm name pool acpi gfx_passthru opengl latency";
        for key in keys.split(' ') {
            assert_eq!(warnings(&format!("{key} = 1")), [""; 0], "{key}");
        }
        for line in ["vgpu = 'vram=64M,timeout=0'", "vgpu = 'cap=1'; vgpu = 'CAP=2'", "vgpu = ''"] {
            assert_eq!(warnings(line), [""; 0], "{line}");
        }
    }
}
