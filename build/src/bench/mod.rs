//! `cargo xtask lab bench`: times MADD and MMUL on bare Linux, with pass-through and under Gxen.

mod awake;
mod figure;
mod results;

use std::collections::BTreeSet;
use std::io::{self, Write};
use std::path::PathBuf;
use std::time::Duration;
use std::{fmt, fs, str};

use anyhow::{Context, Result, bail, ensure};

use self::results::{Results, Sample};
use crate::host::progress;
use crate::lab::{self, Options, Stage};
use crate::workspace;

/// The deadline of all the samples of one boot.
const DEADLINE: Duration = Duration::from_secs(3 * 60 * 60);

/// A way to reach the GPU.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Setup {
    /// Bare Linux.
    Native,
    /// An HVM guest that has the GPU to itself.
    Passthrough,
    /// The same guest under Gxen.
    Gxen,
    /// The same with `aperture=trap`.
    GxenTrap,
}

impl Setup {
    const ALL: [Self; 4] = [Self::Native, Self::Passthrough, Self::Gxen, Self::GxenTrap];

    fn name(self) -> &'static str {
        ["native", "passthrough", "gxen", "gxen-trap"][self as usize]
    }
}

impl str::FromStr for Setup {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        let setup = Self::ALL.into_iter().find(|setup| setup.name() == text);
        setup.with_context(|| format!("the setups are {}", Self::ALL.map(Self::name).join(", ")))
    }
}

/// A program of `gxen-matrix` and the side of its matrices, written `madd:128`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Workload {
    program: &'static str,
    n: u32,
}

impl Workload {
    const PROGRAMS: [&str; 2] = ["madd", "mmul"];
    /// Those of the Gxen paper.
    const USUAL: [(&str, u32); 5] =
        [("madd", 128), ("madd", 512), ("madd", 1024), ("mmul", 128), ("mmul", 256)];
    /// Trapping is too slow for larger ones, unless they are asked for.
    const USUAL_TRAPPED_SIDE: u32 = 128;
}

impl str::FromStr for Workload {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        if let Some((name, n)) = text.split_once(':')
            && let Some(program) = Self::PROGRAMS.into_iter().find(|program| *program == name)
            && let Ok(n) = n.parse()
        {
            return Ok(Self { program, n });
        }
        bail!("a job is written as madd:N or mmul:N")
    }
}

impl fmt::Display for Workload {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}:{}", self.program, self.n)
    }
}

/// What to measure.
pub struct Plan {
    /// The setups; none means all.
    pub setups: Vec<Setup>,
    /// The workloads; none means the usual ones.
    pub workloads: Vec<Workload>,
    /// How often to run each.
    pub samples: u16,
    /// How many kernels each run waits for, one after another.
    pub repeat: u16,
    /// Where the results and figures go.
    pub folder: PathBuf,
    /// Print JSON instead of a table.
    pub json: bool,
    /// Let this machine's processors sleep between messages.
    pub let_idle: bool,
}

impl Default for Plan {
    fn default() -> Self {
        let folder = workspace::target().join("bench");
        Self {
            setups: Vec::new(),
            workloads: Vec::new(),
            samples: 5,
            repeat: 1,
            folder,
            json: false,
            let_idle: false,
        }
    }
}

impl Plan {
    fn workloads(&self, setup: Setup) -> Vec<Workload> {
        if !self.setups.is_empty() && !self.setups.contains(&setup) {
            return Vec::new();
        }
        if !self.workloads.is_empty() {
            return self.workloads.clone();
        }
        let usual = Workload::USUAL.into_iter().map(|(program, n)| Workload { program, n });
        usual
            .filter(|it| setup != Setup::GxenTrap || it.n == Workload::USUAL_TRAPPED_SIDE)
            .collect()
    }

    /// One round of samples in these setups. Those that are compared lie side by side.
    fn round(&self, setups: &[Setup]) -> Vec<String> {
        let samples = |&setup| self.workloads(setup).into_iter().map(move |it| (it, setup));
        let round: BTreeSet<_> = setups.iter().flat_map(samples).collect();
        round.iter().map(|(workload, setup)| format!("{}:{workload}", setup.name())).collect()
    }
}

/// Measures, prints the results, and writes them and the figures to the plan's folder.
pub fn run(plan: &Plan) -> Result<()> {
    ensure!(plan.samples > 0, "--samples must be at least 1");
    ensure!(plan.repeat > 0, "--repeat must be at least 1");
    let expected = plan.round(&Setup::ALL).len() * usize::from(plan.samples);
    let mut collector = Collector { expected, ..Collector::default() };
    let _awake = if plan.let_idle { Vec::new() } else { awake::keep()? };
    let boots: [(_, _, &[_]); 2] = [
        (Stage::Bare, 1, &[Setup::Native]),
        (Stage::Provisioned, 2, &[Setup::Passthrough, Setup::Gxen, Setup::GxenTrap]),
    ];
    for (stage, gpus, setups) in boots {
        let round = plan.round(setups);
        if round.is_empty() {
            continue;
        }
        let script = format!("lab-measure {} {} {}", plan.samples, plan.repeat, round.join(" "));
        let options = Options { gpus, deadline: DEADLINE, ..Options::new(stage) };
        let status = lab::run(&options, script.as_bytes(), &mut collector)?;
        ensure!(status == 0, "a measurement failed with status {status}");
    }

    let results = Results::new(&collector.samples);
    let mut json = results.json();
    json["repeat"] = plan.repeat.into();
    let json = format!("{json:#}\n");
    fs::create_dir_all(&plan.folder)?;
    fs::write(plan.folder.join("results.json"), &json)?;
    for program in Workload::PROGRAMS {
        if let Some(svg) = figure::draw(&results, program) {
            fs::write(plan.folder.join(program).with_extension("svg"), svg)?;
        }
    }
    print!("{}", if plan.json { json } else { results.table() });
    progress!("the results and figures are in {}", plan.folder.display());
    Ok(())
}

/// Takes `lab-measure`'s output as it comes, and shows progress.
#[derive(Default)]
struct Collector {
    line: Vec<u8>,
    samples: Vec<Sample>,
    expected: usize,
}

impl Write for Collector {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        for piece in bytes.split_inclusive(|&byte| byte == b'\n') {
            self.line.extend(piece);
            if piece.ends_with(b"\n") {
                let sample =
                    Sample::parse(&std::mem::take(&mut self.line)).map_err(io::Error::other)?;
                progress!("sample {} of {}: {sample}", self.samples.len() + 1, self.expected);
                self.samples.push(sample);
            }
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn trapping_is_measured_on_small_matrices_only() {
        let plan = Plan { setups: vec![Setup::GxenTrap], ..Plan::default() };
        assert!(plan.round(&[Setup::Native]).is_empty());
        assert_eq!(plan.round(&Setup::ALL), ["gxen-trap:madd:128", "gxen-trap:mmul:128"]);
    }

    #[test]
    fn setups_take_turns_within_each_workload() {
        let round = Plan::default().round(&[Setup::Passthrough, Setup::Gxen]);
        assert_eq!(round[..3], ["passthrough:madd:128", "gxen:madd:128", "passthrough:madd:512"]);
    }
}
