//! `gxen trace`: the registers that a guest traps on, how often, and at what cost.
//!
//! Threat: the counts come from a device model, so any line may be nonsense.

use std::time::Duration;

use serde_json::{Value, json};

use crate::control::{Depth, Host};
use crate::error::Result;
use crate::status::table;
use crate::text;

/// Arguments of `gxen trace`.
#[derive(clap::Args)]
pub struct Args {
    /// The guest's name or domain number
    name: String,
    /// Count only the next SECONDS, not everything since the guest started
    #[arg(long = "for", value_name = "SECONDS")]
    seconds: Option<u32>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// One register's counts.
#[derive(Debug, PartialEq, Eq)]
struct Row {
    register: String,
    reads: u64,
    writes: u64,
    ring_trips: u64,
    time_ns: u64,
}

fn parse(trace: &str) -> Vec<Row> {
    let row = |line: &str| {
        let mut words = line.split_whitespace();
        let register = words.next()?.into();
        let mut count = || words.next()?.parse().ok();
        Some(Row {
            register,
            reads: count()?,
            writes: count()?,
            ring_trips: count()?,
            time_ns: count()?,
        })
    };
    trace.lines().filter_map(row).collect()
}

/// What happened between two readings, costliest first.
fn since(mut rows: Vec<Row>, earlier: &[Row]) -> Vec<Row> {
    for row in &mut rows {
        let Some(old) = earlier.iter().find(|old| old.register == row.register) else { continue };
        row.reads = row.reads.saturating_sub(old.reads);
        row.writes = row.writes.saturating_sub(old.writes);
        row.ring_trips = row.ring_trips.saturating_sub(old.ring_trips);
        row.time_ns = row.time_ns.saturating_sub(old.time_ns);
    }
    rows.retain(|row| row.reads > 0 || row.writes > 0);
    rows.sort_by_key(|row| std::cmp::Reverse(row.time_ns));
    rows
}

/// Prints the counts.
pub fn run(args: &Args) -> Result<()> {
    let mut host = Host::connect()?;
    let mut read = || {
        let guest = host.guest(&args.name, Depth::Models)?;
        host.trace(&guest).map(|trace| (guest.name, parse(&trace)))
    };
    let mut earlier = Vec::new();
    if let Some(seconds) = args.seconds {
        (_, earlier) = read()?;
        text::note(format_args!("counting for {seconds} s"));
        std::thread::sleep(Duration::from_secs(seconds.into()));
    }
    let (name, rows) = read()?;
    let rows = since(rows, &earlier);
    if args.json {
        let row = |Row { register, reads, writes, ring_trips, time_ns }: &Row| {
            json!({
                "register": register,
                "reads": reads,
                "writes": writes,
                "ring_trips": ring_trips,
                "time_ns": time_ns,
            })
        };
        return text::print_json(
            &json!({ "name": name, "registers": rows.iter().map(row).collect::<Value>() }),
        );
    }
    let cells = |row: &Row| {
        let each_ns = row.time_ns as f64 / (row.reads as f64 + row.writes as f64);
        [
            row.register.clone(),
            row.reads.to_string(),
            row.writes.to_string(),
            row.ring_trips.to_string(),
            format!("{:.1} ms", row.time_ns as f64 / 1e6),
            format!("{:.1} µs", each_ns / 1e3),
        ]
    };
    let headings = ["REGISTER", ">READS", ">WRITES", ">RING TRIPS", ">TIME", ">EACH"];
    text::print(table::columns(headings, rows.iter().map(cells)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_interval_shows_only_what_moved_and_skips_nonsense() {
        let before = parse("A 5 5 0 900\nB 1 0 0 10\nC 1 0 0 5");
        let after = parse("A 6 5 0 910\nB 1 0 0 10\nnonsense\nD -1 0 0 0\nC 1 2 2 505");
        assert_eq!(since(after, &before), parse("C 0 2 2 500\nA 1 0 0 10"));
    }
}
