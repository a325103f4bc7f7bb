//! Follows the trusted guest's console until it has a result.

use std::collections::VecDeque;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use crate::report::Report;
use crate::{Error, sys};

/// How much of the kernel's own output an error quotes.
const LOG_LINES: usize = 15;
const INTERRUPT_CHECK: Duration = Duration::from_millis(250);

/// How a boot of the guest ended well.
#[derive(Debug, PartialEq, Eq)]
pub enum Outcome {
    /// It sent this file.
    Profile(Vec<u8>),
    /// It must be booted again, with BAR0 expected here.
    Moved(u64),
}

pub fn listen(
    lines: &Receiver<String>,
    limit: Duration,
    progress: &mut dyn FnMut(&str),
) -> Result<Outcome, Error> {
    let start = Instant::now();
    let (mut file, mut log) = (Vec::new(), VecDeque::new());
    let reason = loop {
        if sys::interrupted() {
            return Err(Error::Interrupted);
        }
        if start.elapsed() >= limit {
            return Err(Error::Timeout { limit, log: quote(log) });
        }
        let line = match lines.recv_timeout(INTERRUPT_CHECK) {
            Ok(line) => line.replace(char::is_control, ""),
            Err(RecvTimeoutError::Timeout) => continue,
            Err(RecvTimeoutError::Disconnected) => break "it stopped without a result".into(),
        };
        match Report::parse(&line) {
            Some(Report::Progress(step)) => progress(&step),
            Some(Report::Data(bytes)) => file.extend(bytes),
            Some(Report::Done) => return Ok(Outcome::Profile(file)),
            Some(Report::Moved(bar0)) => return Ok(Outcome::Moved(bar0)),
            Some(Report::Failed(reason)) => break reason,
            None => {
                if log.len() == LOG_LINES {
                    log.pop_front();
                }
                log.push_back(line);
            }
        }
    };
    Err(Error::Guest { reason, log: quote(log) })
}

fn quote(log: VecDeque<String>) -> String {
    log.into_iter().map(|line| format!("\n  | {line}")).collect()
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use super::*;

    fn hear(lines: &[String], limit: Duration) -> (Result<Outcome, Error>, Vec<String>) {
        let (sender, console) = mpsc::channel();
        lines.iter().for_each(|line| sender.send(line.clone()).unwrap());
        drop(sender);
        let mut steps = Vec::new();
        (listen(&console, limit, &mut |step| steps.push(step.into())), steps)
    }

    #[test]
    fn the_profile_is_gathered_from_among_other_lines() {
        let lines = [
            Report::Progress("recording".into()).to_string(),
            Report::Data(vec![1, 2]).to_string(),
            "[ 9.1] a kernel message".into(),
            Report::Data(vec![3]).to_string(),
            Report::Done.to_string(),
        ];
        let (outcome, steps) = hear(&lines, Duration::MAX);
        assert_eq!(outcome.unwrap(), Outcome::Profile(vec![1, 2, 3]));
        assert_eq!(steps, ["recording"]);
    }

    #[test]
    fn a_failure_quotes_the_end_of_the_log_as_plain_text() {
        let mut lines: Vec<String> = (0..100).map(|n| format!("\x1bline {n}\r")).collect();
        lines.push(Report::Failed("no VBIOS".into()).to_string());
        let message = hear(&lines, Duration::MAX).0.unwrap_err().to_string();
        assert!(message.starts_with("the trusted guest failed: no VBIOS\n  | line 85\n"));
        assert!(message.ends_with("\n  | line 99"));
    }

    #[test]
    fn a_guest_that_dies_or_overruns_gives_no_profile() {
        let half = [Report::Data(vec![1]).to_string()];
        assert!(matches!(hear(&half, Duration::MAX).0, Err(Error::Guest { .. })));
        assert!(matches!(hear(&half, Duration::ZERO).0, Err(Error::Timeout { .. })));
    }
}
