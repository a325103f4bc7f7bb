//! What an xl file wants done when its guest stops: `on_reboot`, `on_crash` and the like.
//!
//! The supervisor carries these out in `xl`'s place, because `xl` would let a restarted guest
//! run before it has a device model.

use super::Mistake;
use super::xl::XlFile;
use crate::text::cite;
use crate::xen::Reason;

/// What becomes of a domain that has stopped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    /// It is destroyed.
    Destroy,
    /// It is destroyed, and a new one started.
    Restart,
    /// It stays, to be looked at.
    Preserve,
}

/// One of `xl`'s actions.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Action {
    /// Whether the domain's memory is first written to a file.
    pub dump: bool,
    /// What follows.
    pub fate: Fate,
}

const KEYS: [(Reason, &str, &str); 5] = [
    (Reason::Poweroff, "on_poweroff", "destroy"),
    (Reason::Reboot, "on_reboot", "restart"),
    (Reason::Crash, "on_crash", "destroy"),
    (Reason::Watchdog, "on_watchdog", "destroy"),
    (Reason::SoftReset, "on_soft_reset", "soft-reset"),
];

/// A renamed domain would keep its slices of the BARs, so its memory is kept in a dump instead.
/// A soft reset destroys the device model's ioreq server, so it becomes a whole restart.
const ACTIONS: [(&str, Action); 7] = [
    ("destroy", Action { dump: false, fate: Fate::Destroy }),
    ("restart", Action { dump: false, fate: Fate::Restart }),
    ("preserve", Action { dump: false, fate: Fate::Preserve }),
    ("coredump-destroy", Action { dump: true, fate: Fate::Destroy }),
    ("coredump-restart", Action { dump: true, fate: Fate::Restart }),
    ("rename-restart", Action { dump: true, fate: Fate::Restart }),
    ("soft-reset", Action { dump: false, fate: Fate::Restart }),
];

/// A file's action for each reason to stop.
#[derive(Clone, Debug)]
pub struct Actions(Vec<(Reason, Action)>);

impl Actions {
    /// Reads them, with `xl`'s defaults.
    pub fn read(file: &XlFile) -> Result<Self, Mistake> {
        let read = |&(reason, key, default): &(Reason, &str, &str)| {
            let (word, line) = file.string(key)?.unwrap_or((default, 0));
            let action = ACTIONS.iter().find(|(name, _)| *name == word).ok_or_else(|| {
                let advice = format!("choose from {}", ACTIONS.map(|(name, _)| name).join(", "));
                Mistake::new(format!("{} is not a valid {key}", cite(word)), advice).at(line)
            })?;
            Ok((reason, action.1))
        };
        KEYS.iter().map(read).collect::<Result<_, _>>().map(Self)
    }

    /// The action for `reason`. There is none for a guest that is being saved.
    pub fn on(&self, reason: Reason) -> Option<Action> {
        self.0.iter().find(|(listed, _)| *listed == reason).map(|&(_, action)| action)
    }
}
