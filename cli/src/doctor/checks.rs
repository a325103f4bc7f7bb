//! What a host must have, and the fix for each thing that it lacks.

use std::ops::RangeInclusive;
use std::path::PathBuf;

use crate::error::Result;
use crate::xen::pci::Card;

/// The releases with domctl interface 0x17, through which a device model maps its guest's slices.
/// None of them limits a domain's grant frames but by its xl file. `build/debian/control` has
/// the same list.
const USABLE_XEN: RangeInclusive<(u32, u32)> = (4, 19)..=(4, 21);
/// The one release that Gxen has run on.
const TESTED_XEN: (u32, u32) = (4, 20);

/// What was found on the host.
pub struct Facts {
    /// The running Xen's version.
    pub xen: Option<(u32, u32)>,
    /// The output of `xl info`, for which xenstore, libxenctrl and `xl` must all work.
    pub xl_info: Result<String>,
    /// Whether dom0's kernel has pciback.
    pub pciback: bool,
    /// The NVIDIA GPUs, each with the board that its profile describes.
    pub cards: Vec<(Card, Result<String>)>,
    /// The directory of the images.
    pub images: Result<PathBuf>,
}

/// One verdict.
#[derive(Debug)]
pub struct Check {
    /// What was checked.
    pub name: &'static str,
    /// What was found.
    pub found: String,
    /// What to do, if it failed.
    pub fix: Option<String>,
}

impl Check {
    fn new(name: &'static str, ok: bool, found: impl Into<String>, fix: impl Into<String>) -> Self {
        Self { name, found: found.into(), fix: (!ok).then(|| fix.into()) }
    }

    fn of(name: &'static str, result: Result<String>) -> Self {
        match result {
            Ok(found) => Self { name, found, fix: None },
            Err(error) => Self { name, found: error.what, fix: Some(error.advice) },
        }
    }
}

/// Every verdict, with each before those that depend on it.
pub fn judge(facts: Facts) -> Vec<Check> {
    let mut checks = vec![version(facts.xen)];
    match facts.xl_info {
        Ok(info) => {
            checks.push(Check::of("toolstack", Ok("xenstore, xl and libxenctrl answer".into())));
            checks.extend(capabilities(&info));
        }
        Err(mut error) => {
            if error.advice.contains("gxen doctor") {
                error.advice =
                    "install Xen's tools and start xenstored: apt install xen-system-amd64".into();
            }
            checks.push(Check::of("toolstack", Err(error)));
        }
    }
    let found = if facts.pciback { "dom0's kernel has it" } else { "dom0's kernel lacks it" };
    checks.push(Check::new(
        "pciback",
        facts.pciback,
        found,
        "boot a dom0 kernel with xen-pciback, such as Debian's",
    ));
    checks.push(Check::of("images", facts.images.map(|directory| directory.display().to_string())));

    // Another NVIDIA card, such as the one with the console, is no concern if there is a GF100.
    let (gf100s, others): (Vec<_>, Vec<_>) =
        facts.cards.into_iter().partition(|(card, _)| card.is_gf100());
    if gf100s.is_empty() {
        let others: Vec<_> = others.iter().map(|(card, _)| identity(card)).collect();
        let found = match others.as_slice() {
            [] => "no NVIDIA GPU was found".into(),
            others => format!("not a GF100: {}", others.join(", ")),
        };
        let fix = "fit a GF100: GeForce GTX 465, 470 or 480, Quadro 4000 to 6000, or Tesla C2050 to M2070";
        checks.push(Check::new("gpu", false, found, fix));
    }
    checks.extend(gf100s.into_iter().flat_map(|(card, profile)| card_checks(&card, profile)));
    checks
}

fn version(xen: Option<(u32, u32)>) -> Check {
    let name = |(major, minor): (u32, u32)| format!("{major}.{minor}");
    let [oldest, newest, tested] = [*USABLE_XEN.start(), *USABLE_XEN.end(), TESTED_XEN].map(name);
    let usable = xen.is_some_and(|xen| USABLE_XEN.contains(&xen));
    let found = match xen {
        None => "this system does not run on Xen".into(),
        Some(TESTED_XEN) => format!("Xen {tested}"),
        Some(xen) if usable => format!("Xen {}; Gxen has run only on {tested}", name(xen)),
        Some(xen) => format!("Xen {} lacks the domctl interface that Gxen uses", name(xen)),
    };
    let fix = format!("boot Xen {oldest} to {newest}, such as xen-system-amd64 of Debian 13");
    Check::new("xen", usable, found, fix)
}

fn capabilities(info: &str) -> [Check; 4] {
    let line = info.lines().find_map(|line| line.strip_prefix("virt_caps")).unwrap_or_default();
    let check = |name, needs: &[&str], purpose: &str, fix| {
        let missing = needs.iter().find(|&&need| !line.split_whitespace().any(|word| word == need));
        let found =
            missing.map_or(purpose.into(), |need| format!("`xl info` lacks {need} in virt_caps"));
        Check::new(name, missing.is_none(), found, fix)
    };
    [
        check(
            "pv",
            &["pv"],
            "A3 and device models can run",
            "boot a Xen that was built with CONFIG_PV",
        ),
        check("hvm", &["hvm"], "guests can run", "turn on VT-x or AMD-V in the firmware's setup"),
        check(
            "iommu",
            &["pv_directio", "hvm_directio"],
            "Xen confines the GPU's DMA",
            "turn on VT-d or AMD-Vi in the firmware's setup, and take iommu=no off Xen's command line",
        ),
        check(
            "grant limits",
            &["gnttab-v1"],
            "version 1 tables; gxen sets each domain's frames itself",
            "boot a Xen that was built with CONFIG_GRANT_TABLE",
        ),
    ]
}

fn identity(card: &Card) -> String {
    format!("{} [10de:{:04x}]", card.bdf, card.device_id)
}

fn card_checks(card: &Card, profile: Result<String>) -> [Check; 4] {
    let bdf = card.bdf;
    let driver = format!("{bdf} is bound to {}", card.driver.as_deref().unwrap_or("no driver"));
    let take = format!(
        "modprobe xen-pciback && xl pci-assignable-add {bdf} (`gxen provision` and `gxen up` also do this)"
    );
    let (msi, fix) = match card.msi {
        Some(true) => ("can signal by MSI", ""),
        Some(false) => {
            ("has no MSI capability", "use another board: A3 takes no shared interrupt line")
        }
        None => ("does not show its capabilities", "run this as root"),
    };
    [
        Check::of("gpu", Ok(format!("{} is a GF100", identity(card)))),
        Check::new("assignable", card.is_assignable(), driver, take),
        Check::new("msi", card.msi == Some(true), format!("{bdf} {msi}"), fix),
        Check::of("profile", profile),
    ]
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::error::Error;

    fn healthy() -> Facts {
        let bdf = "01:00.0".parse().unwrap();
        let card = Card { bdf, device_id: 0x06d8, driver: Some("pciback".into()), msi: Some(true) };
        let console = Card { device_id: 0x128b, driver: Some("nouveau".into()), ..card.clone() };
        Facts {
            xen: Some((4, 20)),
            xl_info: Ok("host : a\nvirt_caps : pv hvm hvm_directio pv_directio gnttab-v1\n".into()),
            pciback: true,
            cards: vec![(card, Ok("a board".into())), (console, Err(Error::failed("", "")))],
            images: Ok("/usr/lib/gxen".into()),
        }
    }

    fn failures(spoil: impl FnOnce(&mut Facts)) -> Vec<&'static str> {
        let mut facts = healthy();
        spoil(&mut facts);
        judge(facts).iter().filter(|check| check.fix.is_some()).map(|check| check.name).collect()
    }

    #[test]
    fn each_lack_fails_its_own_check_alone() {
        assert_eq!(failures(|_| ()), [""; 0]);
        for (minor, failed) in [(9, 1), (18, 1), (19, 0), (21, 0), (22, 1)] {
            assert_eq!(failures(|facts| facts.xen = Some((4, minor))), ["xen"][..failed]);
        }
        assert_eq!(failures(|facts| facts.pciback = false), ["pciback"]);
        assert_eq!(failures(|facts| facts.cards[0].0.device_id = 0x1080), ["gpu"]);
        assert_eq!(failures(|facts| facts.cards[0].0.driver = None), ["assignable"]);
        assert_eq!(failures(|facts| facts.cards[0].0.msi = Some(false)), ["msi"]);
        assert_eq!(failures(|facts| facts.cards[0].1 = Err(Error::failed("", ""))), ["profile"]);
        let bare = |facts: &mut Facts| facts.xl_info = Ok("virt_caps : hvm hvm_directio".into());
        assert_eq!(failures(bare), ["pv", "iommu", "grant limits"]);
    }
}
