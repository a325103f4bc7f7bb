//! Samples, their medians and spread, and the table and JSON that show them.

use std::collections::BTreeMap;
use std::fmt;

use anyhow::{Context, Result};
use serde_json::{Value, json};

use super::{Setup, Workload};

/// What a sample holds: times from `gxen-matrix`, then the growth of counters.
const FIELDS: [&str; 9] = [
    "init_ms",
    "kernel_ms",
    "finalize_ms",
    "total_ms",
    "traps",
    "aperture_traps",
    "ring_trips",
    "device_reads",
    "device_writes",
];
const TOTAL: usize = 3;

fn is_time(field: &str) -> bool {
    field.ends_with("_ms")
}

/// One run of one program.
pub struct Sample {
    workload: Workload,
    setup: Setup,
    values: [f64; FIELDS.len()],
}

impl Sample {
    /// Reads one of `lab-measure`'s lines.
    pub fn parse(line: &[u8]) -> Result<Self> {
        let line: Value = serde_json::from_slice(line)
            .with_context(|| format!("not a sample: {}", String::from_utf8_lossy(line)))?;
        let report = &line["report"];
        let mut values = [0.0; FIELDS.len()];
        for (value, field) in values.iter_mut().zip(FIELDS) {
            let counter =
                |when: &str| line[when].as_array()?.iter().find_map(|set| set[field].as_f64());
            let growth = || Some(counter("after")? - counter("before")?);
            *value = report[field]
                .as_f64()
                .or_else(growth)
                .context(format!("a sample lacks {field}"))?;
        }
        let text = |value: &Value| value.as_str().unwrap_or_default().to_owned();
        let workload = format!("{}:{}", text(&report["program"]), report["n"]).parse()?;
        Ok(Self { workload, setup: text(&line["setup"]).parse()?, values })
    }
}

impl fmt::Display for Sample {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{} {} in {:.0} ms", self.setup.name(), self.workload, self.values[TOTAL])
    }
}

/// The samples of one field, in order of size.
pub struct Spread(Vec<f64>);

impl Spread {
    /// The middle sample, or the mean of the middle two.
    pub fn median(&self) -> f64 {
        f64::midpoint(self.0[(self.0.len() - 1) / 2], self.0[self.0.len() / 2])
    }

    /// The least and the greatest.
    pub fn range(&self) -> [f64; 2] {
        [self.0[0], self.0[self.0.len() - 1]]
    }
}

/// The spread of each field, for each workload in each setup.
pub struct Results(BTreeMap<(Workload, Setup), [Spread; FIELDS.len()]>);

impl Results {
    /// Groups the samples.
    pub fn new(samples: &[Sample]) -> Self {
        let mut runs = BTreeMap::new();
        for sample in samples {
            let run = runs.entry((sample.workload, sample.setup));
            let run = run.or_insert_with(|| FIELDS.map(|_| Spread(Vec::new())));
            for (Spread(values), value) in run.iter_mut().zip(sample.values) {
                values.insert(values.partition_point(|&other| other < value), value);
            }
        }
        Self(runs)
    }

    /// The total times, by workload and then by setup.
    pub fn totals(&self) -> impl Iterator<Item = (Workload, Setup, &Spread)> {
        self.0.iter().map(|(&(workload, setup), run)| (workload, setup, &run[TOTAL]))
    }

    /// Medians under the fields' names, and their ranges under `spread`.
    pub fn json(&self) -> Value {
        let runs = self.0.iter().map(|((workload, setup), spreads)| {
            let mut run = json!({
                "setup": setup.name(),
                "program": workload.program,
                "n": workload.n,
                "samples": spreads[TOTAL].0.len(),
            });
            for (field, spread) in FIELDS.into_iter().zip(spreads) {
                let number =
                    |value: f64| if is_time(field) { json!(value) } else { json!(value as u64) };
                let [least, greatest] = spread.range();
                run[field] = number(spread.median());
                run["spread"][field] = json!([number(least), number(greatest)]);
            }
            run
        });
        json!({ "runs": runs.collect::<Value>() })
    }

    /// The medians as a Markdown table, with the total's range and its ratio to pass-through's.
    pub fn table(&self) -> String {
        let last = ["total's range", "against passthrough"];
        let headings = ["job", "setup"].into_iter().chain(FIELDS).chain(last);
        let mut rows = vec![headings.map(|heading| heading.replace('_', " ")).collect::<Vec<_>>()];
        for (&(workload, setup), run) in &self.0 {
            let mut row = vec![workload.to_string(), setup.name().into()];
            row.extend(run.iter().map(|spread| format!("{:.0}", spread.median())));
            let [least, greatest] = run[TOTAL].range();
            row.push(format!("{least:.0} to {greatest:.0}"));
            let base = self.0.get(&(workload, Setup::Passthrough));
            let ratio = base.map(|base| run[TOTAL].median() / base[TOTAL].median());
            row.push(ratio.map_or("-".into(), |ratio| format!("{ratio:.2}")));
            rows.push(row);
        }
        let width = |column: usize| rows.iter().map(|row| row[column].len()).max().unwrap_or(1);
        let widths: Vec<_> = (0..rows[0].len()).map(width).collect();
        rows.insert(1, widths.iter().map(|width| "-".repeat(width - 1) + ":").collect());
        let line = |row: &Vec<String>| {
            let cells = row.iter().zip(&widths).map(|(cell, width)| format!("| {cell:>width$} "));
            cells.collect::<String>() + "|\n"
        };
        rows.iter().map(line).collect()
    }
}

#[cfg(test)]
pub mod tests {
    use super::*;

    /// Three samples each of `madd:128` with pass-through and, twice as slow, under Gxen.
    pub fn example() -> Results {
        let sample = |setup: &str, total: f64| {
            let counters = |n: u32| {
                json!([{ "device_reads": n, "device_writes": n },
                       { "traps": 2 * n, "aperture_traps": 0, "ring_trips": n }])
            };
            let report = json!({ "program": "madd", "n": 128,
                "init_ms": 1, "kernel_ms": 2, "finalize_ms": 3, "total_ms": total });
            let line = json!({ "setup": setup, "report": report,
                "before": counters(10), "after": counters(15) });
            Sample::parse(line.to_string().as_bytes()).unwrap()
        };
        let pairs =
            [90.0, 10.0, 20.0].map(|ms| [sample("passthrough", ms), sample("gxen", 2.0 * ms)]);
        Results::new(pairs.as_flattened())
    }

    #[test]
    fn runs_hold_medians_and_the_growth_of_counters() {
        let json = example().json();
        let run = &json["runs"][1];
        assert_eq!(run["setup"], "gxen");
        assert_eq!(run["total_ms"], 40.0);
        assert_eq!(run["spread"]["total_ms"], json!([20.0, 180.0]));
        assert_eq!((&run["traps"], &run["device_reads"]), (&json!(10), &json!(5)));
        assert!(example().table().ends_with(" 2.00 |\n"));
    }
}
