//! `cargo xtask tcb`: the lines of code that go into each image.
//!
//! Every source file of every linked crate counts, even where a feature leaves it out, so the
//! figures are upper bounds. Blank lines, comments and tests do not count, nor do `core`, `alloc`
//! and the tools that run during the build.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use serde_json::Value;

use crate::host::{self, Checked};
use crate::{images, workspace};

/// Prints a table of crates, with a column for each image.
pub fn run() -> Result<()> {
    let mut cargo = workspace::cargo();
    let metadata = cargo.args(["metadata", "--quiet", "--format-version=1"]).read()?;
    let metadata: Value = serde_json::from_str(&metadata)?;
    let linked = images::NAMES.iter().map(|image| linked(image)).collect::<Result<Vec<_>>>()?;

    let mut groups = BTreeMap::<_, Vec<_>>::new();
    for package in metadata["packages"].as_array().context("Cargo lists no packages")? {
        let text = |key: &str| package[key].as_str().unwrap_or_default();
        let name = format!("{} v{}", text("name"), text("version"));
        if linked.iter().any(|crates| crates.contains(&name)) {
            let lines = lines_under(&Path::new(text("manifest_path")).with_file_name("src"))?;
            let in_image = |crates: &BTreeSet<_>| if crates.contains(&name) { lines } else { 0 };
            let counts: Vec<_> = linked.iter().map(in_image).collect();
            groups.entry(!package["source"].is_null()).or_default().push((name, counts));
        }
    }

    print_row("Lines of code", &images::NAMES);
    for (foreign, rows) in &groups {
        rows.iter().for_each(|(name, counts)| print_row(&format!("  {name}"), counts));
        print_row(if *foreign { "Dependencies" } else { "Gxen" }, &totals(rows.iter()));
    }
    print_row("All", &totals(groups.values().flatten()));
    Ok(())
}

fn totals<'a>(rows: impl Iterator<Item = &'a (String, Vec<usize>)> + Clone) -> Vec<usize> {
    (0..images::NAMES.len()).map(|image| rows.clone().map(|row| row.1[image]).sum()).collect()
}

fn print_row(name: &str, cells: &[impl std::fmt::Display]) {
    println!("{name:32}{}", cells.iter().map(|cell| format!("{cell:>9}")).collect::<String>());
}

/// The crates that are linked into an image, each as `NAME vVERSION`.
fn linked(image: &str) -> Result<BTreeSet<String>> {
    let mut cargo = workspace::cargo();
    cargo.args(["tree", "--quiet", "--edges=normal,no-proc-macro", "--prefix=none"]);
    let tree = cargo.args(["--package", image]).read()?;
    Ok(tree.lines().map(|line| line.split(" (").next().unwrap_or(line).to_owned()).collect())
}

fn lines_under(path: &Path) -> Result<usize> {
    if path.file_stem().is_some_and(|stem| stem == "tests") {
        Ok(0)
    } else if path.is_dir() {
        fs::read_dir(path)?.map(|entry| lines_under(&entry?.path())).sum()
    } else if path.extension().is_some_and(|it| it == "rs" || it.eq_ignore_ascii_case("s")) {
        Ok(lines_of_code(&String::from_utf8_lossy(&host::read(path)?)))
    } else {
        Ok(0)
    }
}

/// Relies on rustfmt's layout: a test module ends at the first brace in the first column.
fn lines_of_code(source: &str) -> usize {
    let (mut lines, mut count) = (source.lines().peekable(), 0);
    while let Some(line) = lines.next() {
        let opens_module = |next: &&str| next.starts_with("mod ") && next.ends_with('{');
        let for_tests = line == "#[cfg(test)]" || line.starts_with("#[cfg(all(test,");
        if for_tests && lines.peek().is_some_and(opens_module) {
            lines.find(|line| *line == "}");
        } else if !line.trim().is_empty() && !line.trim_start().starts_with("//") {
            count += 1;
        }
    }
    count
}

#[cfg(test)]
mod tests {
    #[test]
    fn comments_blank_lines_and_test_modules_do_not_count() {
        let source =
            "//! A\n\nfn a() {} // b\n#[cfg(test)]\nmod t {\n    fn b() {\n    }\n}\nfn c() {}";
        assert_eq!(super::lines_of_code(source), 2);
        assert_eq!(super::lines_of_code(&source.replace("(test)", "(all(test, unix))")), 2);
    }
}
