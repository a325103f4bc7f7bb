//! Deadlines that are longer on a slow or busy machine.

use std::fs;
use std::time::{Duration, Instant};

/// Where xtask keeps how many times slower the lab runs than on a fast machine.
const PACE: &str = "/lab/pace";

/// A time limit that has begun to run.
pub struct Deadline {
    start: Instant,
    limit: Duration,
    /// The file of the number that multiplies the limit.
    pace: Option<&'static str>,
}

impl Deadline {
    /// Ends after `limit`.
    pub fn exact(limit: Duration) -> Self {
        Self { start: Instant::now(), limit, pace: None }
    }

    /// Ends after `limit` times the lab's pace, which may grow meanwhile.
    pub fn patient(limit: Duration) -> Self {
        Self { pace: Some(PACE), ..Self::exact(limit) }
    }

    /// How long to wait before asking again, or nothing once the time is up.
    pub fn left(&self) -> Option<Duration> {
        let elapsed = self.start.elapsed();
        let left = |pace| (self.limit * pace).checked_sub(elapsed).filter(|left| !left.is_zero());
        left(1).or_else(|| left(fs::read_to_string(self.pace?).ok()?.trim().parse().ok()?))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_patient_deadline_follows_the_pace() {
        let file = std::env::temp_dir().join(format!("lab-pace-{}", std::process::id()));
        let limit = Duration::from_millis(1);
        let exact = Deadline::exact(limit);
        let pace = Some(&*file.display().to_string().leak());
        let patient = Deadline { pace, ..Deadline::patient(limit) };
        std::thread::sleep(limit);
        fs::write(&file, "1\n").unwrap();
        assert_eq!(patient.left(), None);
        fs::write(&file, "1000000000\n").unwrap();
        assert!(patient.left().is_some());
        assert_eq!(exact.left(), None);
        fs::remove_file(file).unwrap();
    }
}
