//! `lab-piglit` against programs that print what piglit's do.

use std::os::unix::fs::symlink;
use std::path::Path;
use std::process::Command;
use std::time::Duration;
use std::{env, fs};

use lab_piglit::{Outcome, Plan, READY, Step, Verdict};

/// Does what each file is named after. After a failure, its channel is dead.
const SHADER_RUNNER: &str = r#"
echo >>started
for file in "$0" "$@"; do
    result=${file##*/}
    case $result in
        -*) continue ;;
        crash) kill -KILL $$ ;;
        hang) exec sleep 600 ;;
        fail) dead=fail ;;
    esac
    case $* in
        *-report-subtests) echo "PIGLIT: {\"subtest\": {\"x\" : \"${dead:-$result}\"}}" ;;
        *) echo "PIGLIT: {\"result\": \"$result\" }" ;;
    esac
done"#;

struct Run {
    ready: bool,
    verdicts: Vec<Verdict>,
    errors: String,
    /// How often `shader_runner` was started.
    starts: usize,
}

impl Run {
    fn outcomes(&self) -> Vec<Outcome> {
        self.verdicts.iter().map(|verdict| verdict.outcome).collect()
    }
}

fn shell(line: &str) -> Vec<String> {
    ["sh", "-c", line].map(String::from).into()
}

fn shader(file: &str) -> Vec<String> {
    ["shader_runner", file, "-auto"].map(String::from).into()
}

fn run(name: &str, commands: &[Vec<String>], probe: &str) -> Run {
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("piglit-{name}"));
    let _ = fs::remove_dir_all(&folder);
    // The shell stands in for shader_runner, and so takes its first file for a script.
    for file in commands.iter().filter(|it| it[0] == "shader_runner").map(|it| folder.join(&it[1]))
    {
        fs::create_dir_all(file.parent().expect("a folder")).expect("a folder");
        fs::write(file, SHADER_RUNNER).expect("a file");
    }
    fs::create_dir_all(&folder).expect("a folder");
    symlink("/bin/sh", folder.join("shader_runner")).expect("a link");
    let step = |command: &Vec<_>| Step {
        name: command.join(" "),
        command: command.clone(),
        should_pass: true,
    };
    let plan = Plan {
        steps: commands.iter().map(step).collect(),
        limit: Duration::from_secs(5),
        probes: vec![(shell(probe), "NVC0".into())],
    };
    fs::write(folder.join("plan"), serde_json::to_vec(&plan).expect("JSON")).expect("a file");
    let output = Command::new(env!("CARGO_BIN_EXE_lab-piglit"))
        .arg(folder.join("plan"))
        .env("PIGLIT_SOURCE_DIR", &folder)
        .env("PATH", format!("{}:/usr/bin:/bin", folder.display()))
        .output()
        .expect("lab-piglit");
    let lines = String::from_utf8_lossy(&output.stdout);
    Run {
        ready: lines.starts_with(READY),
        verdicts: lines.lines().skip(1).flat_map(serde_json::from_str).collect(),
        errors: String::from_utf8_lossy(&output.stderr).into(),
        starts: fs::read(folder.join("started")).map_or(0, |lines| lines.len()),
    }
}

#[test]
fn a_test_passes_only_if_it_says_so_and_ends_well() {
    let says = |result, end| shell(&format!(r#"echo 'PIGLIT: {{"result": "{result}" }}'; {end}"#));
    let commands = [
        says("pass", ""),
        says("skip", ""),
        says("fail", "echo 'Expected 1'; exit 1"),
        says("pass", "kill -KILL $$"),
        says("pass", "exit 1"),
        shell(r#"echo 'PIGLIT: {"subtest": {"x" : "pass"}}'"#),
    ];
    let run = run("alone", &commands, "echo NVC0");
    use Outcome::*;
    assert_eq!(run.outcomes(), [Pass, Skip, Fail, Crash, Crash, Crash]);
    assert_eq!(run.verdicts[2].output[0], "Expected 1");
}

#[test]
fn a_shared_process_loses_no_result_to_a_crash_a_hang_or_a_dead_channel() {
    let files = "a/pass a/skip a/crash a/pass a/fail a/pass a/hang a/pass b/pass";
    let run = run("shared", &files.split(' ').map(shader).collect::<Vec<_>>(), "echo NVC0");
    use Outcome::*;
    assert_eq!(run.outcomes(), [Pass, Skip, Crash, Pass, Fail, Pass, Timeout, Pass, Pass]);
    assert_eq!(run.starts, 5);
}

#[test]
fn nothing_runs_on_a_software_renderer() {
    let run = run("software", &[shader("a/pass")], "echo llvmpipe");
    assert!(!run.ready && run.starts == 0);
    assert!(run.errors.contains("did not name NVC0\nllvmpipe"), "{}", run.errors);
}

#[test]
fn the_test_that_takes_the_gpu_down_is_the_first_without_a_verdict() {
    let commands = [shader("a/pass"), shell("touch gone"), shader("a/pass")];
    let run = run("lost", &commands, "[ ! -e gone ] && echo NVC0");
    assert_eq!(run.outcomes(), [Outcome::Pass]);
    assert!(run.errors.contains("after sh -c touch gone"), "{}", run.errors);
}
