//! Which of piglit's tests apply, and which of those are the sample. Neither depends on a result.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use crate::host::Checked;

/// Each group, in the order in which they run, and how many of its tests are in the sample.
pub const GROUPS: [(&str, usize); 6] = [
    (COMPUTE, 32),
    (BUFFERS, 16),
    (OPENCL_API, 4),
    (OPENCL_PROGRAMS, 8),
    (OPENCL_GENERATED, 6),
    (IMAGES, 2),
];
const COMPUTE: &str = "compute";
const BUFFERS: &str = "buffers";
const OPENCL_API: &str = "opencl-api";
const OPENCL_PROGRAMS: &str = "opencl-programs";
const OPENCL_GENERATED: &str = "opencl-generated";
const IMAGES: &str = "images";

/// The newest GLSL that Mesa offers on Fermi, as the profiles write it.
const GLSL: &str = "4.3";

/// The programs of the `opengl` profile that apply, by how their names go on after `spec@`.
const OPENGL: [(&str, &str); 18] = [
    ("arb_compute_shader@", COMPUTE),
    ("arb_compute_variable_group_size@", COMPUTE),
    ("arb_pipeline_statistics_query@arb_pipeline_statistics_query-comp", COMPUTE),
    ("amd_pinned_memory@", BUFFERS),
    ("arb_buffer_storage@", BUFFERS),
    ("arb_clear_buffer_object@", BUFFERS),
    ("arb_copy_buffer@", BUFFERS),
    ("arb_invalidate_subdata@", BUFFERS),
    ("arb_map_buffer_alignment@", BUFFERS),
    ("arb_map_buffer_range@", BUFFERS),
    ("arb_query_buffer_object@", BUFFERS),
    ("arb_shader_atomic_counters@", BUFFERS),
    ("arb_shader_storage_buffer_object@", BUFFERS),
    ("arb_sparse_buffer@", BUFFERS),
    ("arb_sync@", BUFFERS),
    ("arb_uniform_buffer_object@", BUFFERS),
    ("arb_vertex_buffer_object@", BUFFERS),
    ("ext_direct_state_access@named-buffers", BUFFERS),
];

/// The files of piglit's folder that may be needed. The rest, nearly 2 GB, is generated tests of
/// drawing: of the generated shaders, just those named `cs-` compute.
pub const FILES: [&str; 5] =
    ["bin", "lib", "tests", "generated_tests/cl", "generated_tests/spec/*/cs-*"];

/// A test that applies.
#[derive(Clone, Deserialize, Serialize)]
pub struct Test {
    /// Its name in piglit.
    pub name: String,
    /// Its group.
    pub group: String,
    /// Its program and arguments, to be run in piglit's folder.
    pub command: Vec<String>,
}

impl Test {
    /// A number that depends on the name alone, and decides the sample and the shards.
    pub fn lot(&self) -> u32 {
        crc32fast::hash(self.name.as_bytes())
    }
}

/// Reads the tests that apply from the profiles in piglit's folder.
pub fn applying(piglit: &Path) -> Result<Vec<Test>> {
    let mut tests = Vec::new();
    for profile in ["shader", "opengl", "cl"] {
        let file = piglit.join(format!("tests/{profile}.xml.gz"));
        let text = Command::new("gzip").arg("-dc").arg(file).read()?;
        let source = |file: &str| fs::read_to_string(piglit.join(file)).ok();
        tests.extend(read(&text, source).with_context(|| format!("piglit's profile {profile}"))?);
    }
    Ok(tests)
}

/// The tests of a profile that apply. `source` reads a test's file.
fn read(profile: &str, source: impl Fn(&str) -> Option<String>) -> Result<Vec<Test>> {
    let test = |node: roxmltree::Node| {
        let name = node.attribute("name")?;
        let option = |name| {
            let option = node.children().find(|option| option.attribute("name") == Some(name));
            option?.attribute("value")
        };
        // The value is a Python string, or a list of them.
        let words = option("command").or(option("filename"))?.split('\'').skip(1).step_by(2);
        let mut command: Vec<_> = words.map(String::from).collect();
        let opengl = || {
            let name = name.strip_prefix("spec@")?;
            OPENGL.iter().find(|(start, _)| name.starts_with(start)).map(|&(_, group)| group)
        };
        // The arguments are those that piglit's own runner adds.
        let group = match node.attribute("type")? {
            "shader" if option("shader_version").is_some_and(|version| version > GLSL) => {
                return None;
            }
            "shader" => {
                let group = shader_group(&source(command.get(1)?)?)?;
                command.extend(["-auto".into(), "-fbo".into()]);
                group
            }
            "gl" => {
                command.extend(["-auto".into(), "-fbo".into()]);
                opengl()?
            }
            "gl_builtin" => {
                command.get_mut(1)?.insert_str(0, "tests/");
                command.extend(["-auto".into(), "-fbo".into()]);
                opengl()?
            }
            "cl" => OPENCL_API,
            "cl_prog" => {
                let generated = command.first()?.starts_with("generated_tests/");
                command.insert(0, "cl-program-tester".into());
                if generated { OPENCL_GENERATED } else { OPENCL_PROGRAMS }
            }
            _ => return None,
        };
        Some(Test { name: name.into(), group: group.into(), command })
    };
    Ok(roxmltree::Document::parse(profile)?.root_element().children().filter_map(test).collect())
}

/// The group of a file for `shader_runner`, if it has a compute shader.
fn shader_group(source: &str) -> Option<&'static str> {
    let has = |start| source.lines().any(|line| line.trim_start().starts_with(start));
    has("[compute shader").then(|| if has("texture ") { IMAGES } else { COMPUTE })
}

/// The tests of each group that have the lowest lots.
pub fn sample(mut tests: Vec<Test>) -> Vec<Test> {
    tests.sort_by_key(Test::lot);
    let of = |&(group, count)| tests.iter().filter(move |test| test.group == group).take(count);
    GROUPS.iter().flat_map(of).cloned().collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_test_applies_by_its_name_or_by_what_its_file_holds() {
        let entry = |kind, name, option, value| {
            format!(
                r#"<Test type="{kind}" name="{name}"><option name="{option}" value="{value}"/></Test>"#
            )
        };
        let entries = [
            entry("shader", "sum", "command", "['shader_runner', 'sum']"),
            entry("shader", "paint", "command", "['shader_runner', 'paint']"),
            entry("shader", "triangle", "command", "['shader_runner', 'triangle']"),
            entry("gl", "spec@arb_sync@a b", "command", "['sync', 'a b']"),
            entry("gl", "spec@arb_multisample@a", "command", "['samples']"),
            entry("cl_prog", "program@a", "filename", "'generated_tests/cl/a.cl'"),
        ];
        let source = |file: &str| match file {
            "sum" => Some("[compute shader]\n[test]\ncompute 1 1 1".into()),
            "paint" => Some("[compute shader]\n[test]\ntexture rgbw 0 (1, 1)".into()),
            _ => Some("[vertex shader]".into()),
        };
        let tests = read(&format!("<List>{}</List>", entries.concat()), source).unwrap();
        let line = |test: &Test| format!("{}: {}", test.group, test.command.join(","));
        let expected = [
            "compute: shader_runner,sum,-auto,-fbo",
            "images: shader_runner,paint,-auto,-fbo",
            "buffers: sync,a b,-auto,-fbo",
            "opencl-generated: cl-program-tester,generated_tests/cl/a.cl",
        ];
        assert_eq!(tests.iter().map(line).collect::<Vec<_>>(), expected);
    }

    #[test]
    fn the_sample_depends_on_names_alone() {
        let test = |n: u32| Test { name: n.to_string(), group: IMAGES.into(), command: Vec::new() };
        let names = |tests| sample(tests).into_iter().map(|test| test.name).collect::<Vec<_>>();
        assert_eq!(test(123_456_789).lot(), 0xcbf4_3926);
        let forwards = names((0..100).map(test).collect());
        assert_eq!(forwards.len(), 2);
        assert_eq!(names((0..100).rev().map(test).collect()), forwards);
    }
}
