//! What `xl` does on this host where a guest's file is silent.

use std::fs;

use super::ctrl::{self, Ctrl};
use crate::config::xl::XlFile;

const XL_CONF: &str = "/etc/xen/xl.conf";
/// Xen's own default.
const GRANT_FRAMES: u32 = 64;

/// `xl`'s settings, and Xen's command line.
pub struct Defaults {
    conf: Option<XlFile>,
    command_line: String,
}

impl Defaults {
    /// Reads both. What cannot be read says nothing.
    pub fn read(ctrl: &Ctrl) -> Self {
        let conf = fs::read(XL_CONF).ok().and_then(|text| XlFile::parse(&text).ok());
        Self { conf, command_line: ctrl.command_line().unwrap_or_default() }
    }

    fn option(&self, name: &str) -> Option<String> {
        // Xen takes a dash for an underscore, and the last of an option that is repeated.
        let line = self.command_line.replace('-', "_");
        let mut words = line.split(' ').filter_map(|word| word.split_once('='));
        words.rfind(|(key, _)| *key == name).map(|(_, value)| value.into())
    }

    /// Whether `xl` shrinks dom0 to make room for a domain.
    pub fn balloons_dom0(&self) -> bool {
        match self.conf.as_ref().and_then(|conf| conf.string("autoballoon").ok()?) {
            Some(("on" | "1", _)) => true,
            Some(("off" | "0", _)) => false,
            _ => !self.command_line.split(' ').any(|word| word.starts_with("dom0_mem=")),
        }
    }

    /// The frames of a guest's grant table.
    pub fn grant_frames(&self) -> u32 {
        self.grant_frames_given(ctrl::parameter("gnttab_max_frames"))
    }

    fn grant_frames_given(&self, parameter: Option<String>) -> u32 {
        let of_xen = || parameter.or_else(|| self.option("gnttab_max_frames"))?.trim().parse().ok();
        let of_xl = self.conf.as_ref().and_then(|conf| conf.number("max_grant_frames"));
        of_xl.or_else(of_xen).unwrap_or(GRANT_FRAMES)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn defaults(conf: &str, command_line: &str) -> Defaults {
        Defaults { conf: XlFile::parse(conf.as_bytes()).ok(), command_line: command_line.into() }
    }

    #[test]
    fn dom0_balloons_unless_it_has_a_size_or_is_told_not_to() {
        for (conf, line, balloons) in [
            ("", "placeholder", true),
            ("", "a dom0_mem=1G,max:1G", false),
            ("autoballoon = 'auto'", "dom0_mem=1G", false),
            ("autoballoon = 'on'", "dom0_mem=1G", true),
            ("autoballoon = 0", "", false),
        ] {
            assert_eq!(defaults(conf, line).balloons_dom0(), balloons, "{conf}; {line}");
        }
    }

    #[test]
    fn xl_comes_before_xens_parameter_and_that_before_its_command_line() {
        let line = "gnttab_max_frames=8 gnttab-max-frames=100";
        let frames = |conf, line, parameter: Option<&str>| {
            defaults(conf, line).grant_frames_given(parameter.map(String::from))
        };
        assert_eq!(frames("max_grant_frames = 0x80", line, Some("200")), 128);
        assert_eq!(frames("", line, Some("200")), 200);
        assert_eq!((frames("", line, None), frames("", "", None)), (100, 64));
    }
}
