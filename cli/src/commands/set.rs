//! `gxen set`: a guest's share or a GPU's policy, changed while they run.

use gxen_protocol::{GuestOrders, Policy};

use crate::config::bdf::Bdf;
use crate::config::vgpu::{self, Vgpu};
use crate::control::Host;
use crate::error::{Error, Kind, Result};
use crate::text::{self, cite};

/// Arguments of `gxen set`.
#[derive(clap::Args)]
#[command(
    override_usage = "gxen set NAME [weight=N] [cap=PERCENT] [timeout=TIME]\n       gxen set [BDF] policy=fair|shared"
)]
pub struct Args {
    /// A guest and its new settings, or a policy for one GPU or for all
    #[arg(required = true, value_name = "WORD")]
    words: Vec<String>,
}

/// What the words ask for.
#[derive(Debug, PartialEq, Eq)]
enum Change<'a> {
    Policy(Option<Bdf>, Policy),
    /// A guest, the keys that were given, and their values.
    Guest(&'a str, Vec<String>, Vgpu),
}

fn parse(words: &[String]) -> Result<Change<'_>> {
    let invalid = |what: String, advice: &str| Error::new(Kind::Invalid, what, advice);
    let named_policy = |word: &str| {
        let (_, name) =
            word.split_once('=').filter(|(key, _)| key.trim().eq_ignore_ascii_case("policy"))?;
        Some(
            super::gpu::policy(name)
                .map_err(|advice| invalid(format!("unknown policy {}", cite(name)), advice)),
        )
    };
    match (words, words.last().and_then(|word| named_policy(word))) {
        ([_], Some(policy)) => Ok(Change::Policy(None, policy?)),
        ([gpu, _], Some(policy)) => {
            let what = format!("a policy belongs to a GPU, and {} is not a PCI address", cite(gpu));
            let gpu = gpu.parse().map_err(|_| invalid(what, "run `gxen set policy=...`"))?;
            Ok(Change::Policy(Some(gpu), policy?))
        }
        ([name, settings @ ..], _)
            if settings.iter().any(|word| vgpu::items(word).next().is_some()) =>
        {
            let (mut keys, mut values) = (Vec::new(), Vgpu::default());
            for item in settings.iter().flat_map(|word| vgpu::items(word)) {
                let key =
                    values.apply(item).map_err(|mistake| invalid(mistake.what, &mistake.advice))?;
                if !["weight", "cap", "timeout"].contains(&key.as_str()) {
                    let advice =
                        "change it in the guest's xl file, shut the guest down and create it again";
                    return Err(invalid(
                        format!("{key} cannot change while the guest runs"),
                        advice,
                    ));
                }
                keys.push(key);
            }
            Ok(Change::Guest(name, keys, values))
        }
        _ => Err(invalid(
            "a guest and a setting are needed".into(),
            "write `gxen set NAME weight=2 cap=50`",
        )),
    }
}

fn apply(keys: &[String], values: &Vgpu, orders: &mut GuestOrders) {
    for key in keys {
        match key.as_str() {
            "weight" => orders.weight = values.weight,
            "cap" => orders.cap = values.cap,
            _ => orders.timeout_ms = values.timeout_ms,
        }
    }
}

/// Makes all of the changes, or none if one is wrong.
pub fn run(args: &Args) -> Result<()> {
    match parse(&args.words)? {
        Change::Policy(gpu, policy) => Host::connect()?.set_policy(gpu, policy),
        Change::Guest(name, keys, values) => {
            if !Host::connect()?.adjust(name, |orders| apply(&keys, &values, orders))? {
                text::note(format_args!(
                    "{} has no A3 now; the change is kept for the next",
                    cite(name)
                ));
            }
            Ok(())
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn words(line: &str) -> Vec<String> {
        line.split(' ').map(String::from).collect()
    }

    #[test]
    fn only_the_given_settings_change() {
        let words = words("a=b Weight=3,timeout=2s");
        let Change::Guest("a=b", keys, values) = parse(&words).unwrap() else { panic!() };
        let mut orders = GuestOrders { cap: 40, ..GuestOrders::default() };
        apply(&keys, &values, &mut orders);
        assert_eq!((orders.weight, orders.cap, orders.timeout_ms), (3, 40, 2000));
    }

    #[test]
    fn a_policy_is_for_one_gpu_or_all() {
        assert_eq!(parse(&words("policy=shared")).unwrap(), Change::Policy(None, Policy::Shared));
        let one = Change::Policy("00:05.0".parse().ok(), Policy::Fair);
        assert_eq!(parse(&words("00:05.0 policy=fair")).unwrap(), one);
    }

    #[test]
    fn what_cannot_be_done_is_refused() {
        for line in
            ["a", "weight=2", "a vram=1G", "a weight=2 cap=0", "a policy=fair", "policy=fast"]
        {
            assert_eq!(parse(&words(line)).unwrap_err().kind, Kind::Invalid, "{line}");
        }
    }
}
