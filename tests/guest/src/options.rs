//! The command line.

use std::ffi::OsString;
use std::ops::RangeInclusive;
use std::time::Duration;

use lexopt::prelude::*;

use crate::Result;
use crate::leftovers::Role;

pub const USAGE: &str = "\
Usage: gxen-matrix madd|mmul N [OPTION]...   Add or multiply two N × N matrices
       gxen-matrix large M                   Write to each page of a buffer of M MiB in RAM
       gxen-matrix selftest                  Check many kinds of shader against the CPU
       gxen-matrix spin                      Run an endless shader until the driver kills it
       gxen-matrix faults                    List the mistakes that `fault` can make
       gxen-matrix fault NAME                Make that one, and say whether the program survives
       gxen-matrix privileged                Check that A3's pages are out of this guest's reach
       gxen-matrix mark|scan S               Fill shared memory, or look for that, for S seconds

  --repeat R    Run and check R times (default: 1)
  --seconds S   Repeat for S seconds, or until --repeat is reached
  --queue Q     Submit Q dispatches in each repeat before waiting (default: 1)
  --pause S     Sleep for S seconds between repeats
  --tiled       Multiply through shared memory and barriers
  --progress    Print a line on standard error after each repeat
  --json        Print the result as JSON

The exit status is 0 only if the renderer is NVC0 and every element is right.";

/// A matrix of this side fills Mesa's largest storage buffer on Fermi, 128 MiB.
const MAX_SIDE: u32 = 5792;

#[derive(Debug, PartialEq)]
pub enum Command {
    Matrix(Job),
    Large(u32),
    Selftest,
    Spin,
    Fault(String),
    Faults,
    Privileged,
    Leftovers(Role, Duration),
    Help,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Program {
    Add,
    Multiply,
}

impl Program {
    pub fn name(self) -> &'static str {
        match self {
            Self::Add => "madd",
            Self::Multiply => "mmul",
        }
    }
}

#[derive(Debug, PartialEq)]
pub struct Job {
    pub program: Program,
    pub n: u32,
    pub repeat: Option<u32>,
    pub duration: Option<Duration>,
    pub queue: u32,
    pub tiled: bool,
    pub progress: bool,
    /// How long to sleep between repeats.
    pub pause: Duration,
    pub json: bool,
}

impl Job {
    /// Whether the job ends after `repeats` repeats that took `elapsed`.
    pub fn is_over(&self, repeats: u32, elapsed: Duration) -> bool {
        match self.duration {
            Some(duration) => elapsed >= duration || repeats >= self.repeat.unwrap_or(u32::MAX),
            None => repeats >= self.repeat.unwrap_or(1),
        }
    }
}

impl Command {
    pub fn parse(arguments: impl IntoIterator<Item = impl Into<OsString>>) -> Result<Self> {
        let mut parser = lexopt::Parser::from_args(arguments);
        let command = match parser.next()?.ok_or("name a program")? {
            Short('h') | Long("help") => Self::Help,
            Value(name) if name == "madd" => return parse_job(Program::Add, parser),
            Value(name) if name == "mmul" => return parse_job(Program::Multiply, parser),
            Value(name) if name == "large" => {
                Self::Large(number("M", parser.value().or(Err("give the size M"))?, 1..=2047)?)
            }
            Value(name) if name == "selftest" => Self::Selftest,
            Value(name) if name == "spin" => Self::Spin,
            Value(name) if name == "faults" => Self::Faults,
            Value(name) if name == "fault" => {
                Self::Fault(parser.value().or(Err("give the NAME of a mistake"))?.string()?)
            }
            Value(name) if name == "privileged" => Self::Privileged,
            Value(name) if name == "mark" || name == "scan" => {
                let role = if name == "mark" { Role::Mark } else { Role::Scan };
                Self::Leftovers(role, seconds("S", parser.value().or(Err("give the time S"))?)?)
            }
            other => return Err(other.unexpected().into()),
        };
        parser.next()?.map_or(Ok(command), |extra| Err(extra.unexpected().into()))
    }
}

fn parse_job(program: Program, mut parser: lexopt::Parser) -> Result<Command> {
    let (mut n, mut repeat, mut duration, mut queue) = (None, None, None, 1);
    let mut pause = Duration::ZERO;
    let (mut tiled, mut progress, mut json) = (false, false, false);
    while let Some(argument) = parser.next()? {
        match argument {
            Value(side) if n.is_none() => n = Some(number("N", side, 1..=MAX_SIDE)?),
            Long("repeat") => repeat = Some(number("--repeat", parser.value()?, 1..=u32::MAX)?),
            Long("queue") => queue = number("--queue", parser.value()?, 1..=u32::MAX)?,
            Long("seconds") => duration = Some(seconds("--seconds", parser.value()?)?),
            Long("pause") => pause = seconds("--pause", parser.value()?)?,
            Long("tiled") if program == Program::Multiply => tiled = true,
            Long("tiled") => return Err("--tiled is for mmul only".into()),
            Long("progress") => progress = true,
            Long("json") => json = true,
            Short('h') | Long("help") => return Ok(Command::Help),
            other => return Err(other.unexpected().into()),
        }
    }
    let n = n.ok_or("give the size N")?;
    Ok(Command::Matrix(Job { program, n, repeat, duration, queue, tiled, progress, pause, json }))
}

fn number(name: &str, text: OsString, range: RangeInclusive<u32>) -> Result<u32> {
    text.parse().ok().filter(|value| range.contains(value)).ok_or_else(|| {
        let (min, max) = range.into_inner();
        format!("{name} must be a whole number from {min} to {max}, not {text:?}").into()
    })
}

fn seconds(name: &str, text: OsString) -> Result<Duration> {
    let duration = text.parse().ok().and_then(|value| Duration::try_from_secs_f64(value).ok());
    duration.ok_or_else(|| format!("{name} must be a number of seconds, not {text:?}").into())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn job(line: &str) -> Job {
        match Command::parse(line.split_whitespace()).unwrap() {
            Command::Matrix(job) => job,
            other => panic!("{other:?}"),
        }
    }

    #[test]
    fn options_may_surround_the_size() {
        let job = job("mmul --json 48 --queue=3 --tiled");
        assert_eq!((job.program, job.n, job.queue), (Program::Multiply, 48, 3));
        assert!(job.json && job.tiled && !job.progress);
    }

    #[test]
    fn the_first_limit_reached_ends_a_job() {
        let second = Duration::from_secs(1);
        assert!(job("madd 8").is_over(1, Duration::ZERO));
        assert!(!job("madd 8 --repeat 2").is_over(1, second));
        assert!(!job("madd 8 --seconds 1.5").is_over(1000, second));
        assert!(job("madd 8 --seconds 1").is_over(1, second));
        assert!(job("madd 8 --seconds 9 --repeat 2").is_over(2, second));
    }

    #[test]
    fn errors_name_their_cause() {
        for (line, cause) in [
            ("", "name a program"),
            ("mdiv 8", "mdiv"),
            ("madd", "size N"),
            ("madd 0", "from 1 to 5792"),
            ("madd 8 9", "\"9\""),
            ("madd 8 --tiled", "mmul only"),
            ("mmul 8 --repeat x", "--repeat"),
            ("mmul 8 --seconds nan", "--seconds"),
            ("mark", "time S"),
            ("fault", "NAME"),
            ("scan soon", "S must be"),
            ("spin --json", "--json"),
        ] {
            let error = Command::parse(line.split_whitespace()).unwrap_err().to_string();
            assert!(error.contains(cause), "{line}: {error}");
        }
    }
}
