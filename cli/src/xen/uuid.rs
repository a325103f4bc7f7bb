//! A domain's UUID, which `gxen` chooses so that it can find a half-built domain again.

use std::fmt::{self, Display};
use std::hash::{BuildHasher, RandomState};
use std::str::FromStr;

/// The bits that mark a UUID as random (RFC 9562, version 4), and their mask.
const RANDOM_MARK: u128 = 0x4 << 76 | 0x2 << 62;
const MARK_MASK: u128 = 0xf << 76 | 0x3 << 62;

/// Sixteen bytes, most significant first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Uuid(pub u128);

impl Uuid {
    /// A fresh one. It is unique, not secret.
    pub fn random() -> Self {
        let half = || u128::from(RandomState::new().hash_one(()));
        Self((half() << 64 | half()) & !MARK_MASK | RANDOM_MARK)
    }
}

impl FromStr for Uuid {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        let uuid = u128::from_str_radix(&text.replace('-', ""), 16).map(Self).map_err(drop)?;
        uuid.to_string().eq_ignore_ascii_case(text).then_some(uuid).ok_or(())
    }
}

impl Display for Uuid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let hex = format!("{:032x}", self.0);
        write!(f, "{}-{}-{}-{}-{}", &hex[..8], &hex[8..12], &hex[12..16], &hex[16..20], &hex[20..])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_round_trips_and_must_have_its_hyphens() {
        let uuid = Uuid::random();
        assert_ne!(uuid, Uuid::random());
        assert_eq!(uuid.to_string().to_uppercase().parse(), Ok(uuid));
        assert_eq!(uuid.to_string().replace('-', "").parse::<Uuid>(), Err(()));
    }
}
