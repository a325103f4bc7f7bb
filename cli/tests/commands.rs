//! The binary as an operator meets it on a machine without Xen.

use std::fs;
use std::path::Path;
use std::process::Command;

use serde_json::{Value, json};
use tempfile::TempDir;

/// The exit code, standard output and standard error of `gxen`, run in `directory`.
fn gxen(directory: &Path, arguments: &[&str]) -> (i32, String, String) {
    let mut command = Command::new(env!("CARGO_BIN_EXE_gxen"));
    command.args(arguments).current_dir(directory);
    command.env("GXEN_STATE", directory).env("XENSTORED_PATH", directory.join("no-socket"));
    let output = command.output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    (output.status.code().unwrap(), text(output.stdout), text(output.stderr))
}

fn with_file(name: &str, contents: &str) -> TempDir {
    let directory = TempDir::new().unwrap();
    fs::write(directory.path().join(name), contents).unwrap();
    directory
}

#[test]
fn check_reads_a_file_saved_on_windows() {
    let file =
        "\u{feff}name = 'Zoë \"2\"'; type = \"hvm\"\r\nVGPU = [ 'VRAM = 1.5 GiB, cap=50%' ] # mine";
    let (code, out, _) = gxen(with_file("g.cfg", file).path(), &["check", "--json", "g.cfg"]);
    let expected = json!({
        "name": "Zoë \"2\"", "vram_bytes": 1536u64 << 20, "weight": 1, "cap": 50,
        "timeout_ms": 10_000, "aperture": "map", "gpu": null, "mapped_ram_bytes": null, "warnings": [],
    });
    assert_eq!((code, serde_json::from_str::<Value>(&out).unwrap()), (0, expected));
}

#[test]
fn the_example_states_the_defaults() {
    let example =
        concat!(env!("CARGO_MANIFEST_DIR"), "/dist/usr/share/doc/gxen/examples/guest.cfg");
    let directory = with_file("g.cfg", "name = 'worker'; type = 'hvm'");
    let defaults = gxen(directory.path(), &["check", "g.cfg"]);
    assert!(defaults.1.contains("512 MiB"));
    assert_eq!(gxen(directory.path(), &["check", example]), defaults);
}

#[test]
fn create_refuses_a_bad_file_before_it_looks_for_xen() {
    let directory = with_file("g.cfg", "name = 'a'\ntype = 'hvm'\nvgpu = 'wieght\x1b=2'\n");
    let (code, out, error) = gxen(directory.path(), &["create", "g.cfg"]);
    assert_eq!((code, out.as_str()), (3, ""));
    assert!(error.starts_with("gxen: g.cfg:3: unknown vgpu key `wieght\\u{1b}`\n"), "{error}");
    assert!(error.contains("did you mean `weight`?"), "{error}");
    assert_eq!(gxen(directory.path(), &["create", "g.cfg", "vgpu='weight=2'"]).0, 4);
}

#[test]
fn a_damaged_profile_is_refused_by_name() {
    let directory = with_file("0000:01:00.0.profile", "not a profile");
    let (code, _, error) = gxen(directory.path(), &["up", "--print"]);
    assert_eq!(code, 3);
    assert!(error.contains("0000:01:00.0.profile is unusable"), "{error}");
}

#[test]
fn without_xen_each_command_says_what_to_do() {
    let directory = TempDir::new().unwrap();
    let lines = [
        "up",
        "down",
        "list",
        "show a",
        "set a cap=1",
        "reset a",
        "trace a",
        "metrics",
        "top",
        "supervise",
    ];
    for line in lines {
        let (code, out, error) = gxen(directory.path(), &line.split(' ').collect::<Vec<_>>());
        assert_eq!((code, out.as_str()), (4, ""), "{line}");
        assert!(error.contains("\n  help: "), "{line}: {error}");
    }
    let (code, out, _) = gxen(directory.path(), &["doctor", "--json"]);
    assert_eq!((code, &serde_json::from_str::<Value>(&out).unwrap()["ok"]), (1, &json!(false)));
}

#[test]
fn the_manual_and_the_reference_have_every_command() {
    let directory = TempDir::new().unwrap();
    let (help, manual) =
        (gxen(directory.path(), &["--help"]).1, gxen(directory.path(), &["manual"]).1);
    let rows = help.lines().skip_while(|line| *line != "Commands:").skip(1);
    let commands: Vec<_> = rows.map_while(|row| row.split_whitespace().next()).collect();
    assert!(commands.contains(&"create"));
    for command in commands.into_iter().filter(|&command| command != "help") {
        assert!(manual.contains(&format!("gxen {}", command.replace('-', "\\-"))), "{command}");
        assert!(
            include_str!("../../docs/reference.md").contains(&format!("`{command}")),
            "{command}"
        );
    }
}
