//! Runs the test scripts in `tests/lab`, each in a boot of its own, and counts their checks.
//!
//! A script names its machine in a line such as `# lab: run --plain`, and prints a line that
//! starts with `ok: ` or `FAILED: ` for each check. A line `# suite: all` keeps it out of the core.

use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::sync::Mutex;
use std::sync::mpsc::{self, Sender};
use std::{env, fs, thread};

use anyhow::{Context, Result, ensure};

use crate::host::{self, Daemon};
use crate::tally::{FAILED, PASSED, Tally};
use crate::workspace;

const HEADER: &str = "# lab: ";
/// The machine of a script that another includes.
const NO_BOOT: &str = "none";
/// The task that brings its own script, for which a file is only a header.
const NO_SCRIPT: &str = "clients";
/// The line of a script that CI has no time for.
const WIDER: &str = "# suite: all";
/// Each lab wants 4 GiB of memory, and a CPU.
const MOST_LABS: usize = 2;

/// Which scripts to run.
#[derive(Clone, Copy)]
pub enum Choice<'a> {
    /// Those that CI has time for.
    Core,
    /// Those with these names, or all if there is none.
    Named(&'a [String]),
}

/// Runs the chosen scripts, two at once if there are two CPUs.
pub fn run(choice: Choice, tally: &mut Tally) -> Result<()> {
    let scripts = Mutex::new(scripts(choice)?);
    let labs = thread::available_parallelism().map_or(1, usize::from).min(MOST_LABS);
    // While the first lab records the board profile, the second runs the scripts that need none.
    let next = |lab| {
        let mut scripts = scripts.lock().ok()?;
        let early = scripts.iter().rposition(|script| lab > 0 && !needs_profile(script));
        early.map(|index| scripts.remove(index)).or_else(|| scripts.pop())
    };
    let (lines, inbox) = mpsc::channel();
    thread::scope(|scope| {
        for (lab, lines) in vec![lines; labs].into_iter().enumerate() {
            scope.spawn(move || {
                while let Some(script) = next(lab) {
                    if let Err(error) = run_script(&script, &lines) {
                        let _ = lines.send(format!("{FAILED}{}: {error:#}", name(&script)));
                    }
                }
            });
        }
        inbox.iter().for_each(|line| tally.report(&line));
    });
    Ok(())
}

/// The chosen scripts. The longest, going by their deadlines, come last and are taken first.
fn scripts(choice: Choice) -> Result<Vec<PathBuf>> {
    let mut scripts = Vec::new();
    for entry in fs::read_dir(workspace::root().join("tests/lab"))? {
        scripts.push(entry?.path());
    }
    scripts.retain(|path| path.extension().is_some_and(|extension| extension == "sh"));
    scripts.retain(|path| !machine(path).is_ok_and(|machine| machine.starts_with(NO_BOOT)));
    let names = match choice {
        Choice::Named(names) => names,
        Choice::Core => {
            scripts.retain(|path| !is_wider(path));
            &[]
        }
    };
    for wanted in names {
        let known = scripts.iter().any(|script| name(script) == *wanted);
        ensure!(known, "tests/lab has no script {wanted}.sh with a boot of its own");
    }
    scripts.retain(|script| names.is_empty() || names.contains(&name(script)));
    scripts.sort_by_cached_key(|script| (deadline(script), script.clone()));
    Ok(scripts)
}

fn is_wider(script: &Path) -> bool {
    fs::read_to_string(script).is_ok_and(|text| text.lines().any(|line| line == WIDER))
}

/// The seconds that a script asks for, if the usual deadline is too short for it.
fn deadline(script: &Path) -> Option<u32> {
    let machine = machine(script).ok()?;
    let mut words =
        machine.split(' ').skip_while(|word| !["--patience", "--timeout"].contains(word));
    words.nth(1)?.parse().ok()
}

fn needs_profile(script: &Path) -> bool {
    let without = |word: &str| ["bare", "--bare", "--plain", "--fresh"].contains(&word);
    machine(script).is_ok_and(|machine| !machine.split(' ').any(without))
}

/// The rest of a script's header line.
fn machine(script: &Path) -> Result<String> {
    let text = String::from_utf8(host::read(script)?)?;
    let machine = text.lines().find_map(|line| line.strip_prefix(HEADER)).map(str::to_owned);
    machine.with_context(|| format!("it has no line that starts with `{HEADER}`"))
}

fn name(script: &Path) -> String {
    script.file_stem().unwrap_or_default().to_string_lossy().into_owned()
}

/// Runs a script through another xtask and sends on its lines, marked with its name.
fn run_script(script: &Path, lines: &Sender<String>) -> Result<()> {
    let machine = machine(script)?;
    let mut child = Daemon::command(env::current_exe()?)
        .arg("lab")
        .args(machine.split_whitespace())
        .args((!machine.starts_with(NO_SCRIPT)).then_some(script))
        .current_dir(workspace::root())
        .stdout(Stdio::piped())
        .spawn()?;
    let (mut checks, mut failed) = (0, false);
    for line in BufReader::new(child.stdout.take().context("no pipe")?).split(b'\n') {
        let line = String::from_utf8_lossy(&line?).into_owned();
        let verdict = [PASSED, FAILED].into_iter().find(|verdict| line.starts_with(verdict));
        checks += usize::from(verdict.is_some());
        failed |= verdict == Some(FAILED);
        let rest = &line[verdict.map_or(0, str::len)..];
        lines.send(format!("{}{}: {rest}", verdict.unwrap_or("    "), name(script)))?;
    }
    let status = child.wait()?;
    ensure!(status.success() || failed && status.code() == Some(1), "it ended early ({status})");
    ensure!(checks > 0, "it checked nothing");
    Ok(())
}
