//! Bringing a shadow up to date, in bounded steps so that other guests are served between them.
//!
//! Scan the guest's tables; have the new pages granted and map them; write the shadow and flush
//! the TLB; only then unmap the pages that went, and revoke their grants.

use core::ops::Bound;

use gxen_protocol::Reason;

use super::space::Place;
use super::{GuestVram, Memory};
use crate::Platform;
use crate::gpu::Device;
use crate::guest::Outbox;

/// What is being brought up to date.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Target {
    Apertures,
    Space(GuestVram),
}

#[derive(Clone, Copy)]
enum Phase {
    Begin,
    /// Scans the next table after this one.
    Scan(Bound<Place>),
    Grant,
    Write(Bound<Place>),
    Release,
}

#[derive(Clone, Copy)]
pub struct Job {
    target: Target,
    phase: Phase,
    changed: bool,
    /// How many unused pages may be left for later when it ends, as unmapping them is slow.
    leave: usize,
    /// Whether this is the second pass. Pages that go still count until the first has ended and
    /// idle spaces have caught up, so only a quota that is met twice is exceeded.
    again: bool,
}

impl Job {
    fn new(target: Target, leave: usize, again: bool) -> Self {
        Self { target, phase: Phase::Begin, changed: false, leave, again }
    }
}

/// The outcome of a step.
pub enum Step {
    More,
    /// Nothing can be done until the device model consumes its events.
    Blocked,
    /// Some entries map nothing, for this reason. The job may go on.
    Refused(Reason),
}

impl Memory {
    pub fn syncing(&self) -> bool {
        self.job.is_some()
    }

    pub fn apertures_stale(&self) -> bool {
        self.apertures.stale()
    }

    /// Starts a job. A `prompt` one also lets go of the pages that it finds gone.
    pub fn begin(&mut self, target: Target, prompt: bool) {
        let leave = if prompt { self.backing.pins.unused() } else { usize::MAX };
        self.job.get_or_insert(Job::new(target, leave, false));
    }

    /// Sees to it that pages which have lost their last user are let go before the next request.
    pub fn begin_release(&mut self) {
        let job = Job { phase: Phase::Release, ..Job::new(Target::Apertures, 0, true) };
        self.job.get_or_insert(job).leave = 0;
    }

    pub fn step(&mut self, dev: &mut Device<'_, impl Platform>, outbox: &mut Outbox) -> Step {
        let Some(mut job) = self.job else { return Step::More };
        let Self { backing, arena, apertures, spaces, .. } = self;
        let mut space = match job.target {
            Target::Space(source) => spaces.get_mut(&source).map(|space| (source, space)),
            Target::Apertures => None,
        };
        let mut step = Step::More;
        job.phase = match (job.phase, &mut space) {
            (Phase::Begin, Some((source, space))) => {
                space.stale = false;
                dev.flush_apertures();
                job.changed = space.scan_directory(dev, *source, backing, arena);
                Phase::Scan(Bound::Unbounded)
            }
            (Phase::Begin, None) => {
                dev.flush_apertures();
                apertures.scan(dev, backing, job.again);
                Phase::Grant
            }
            (Phase::Scan(after), Some((_, space))) => {
                match space.tables.range_mut((after, Bound::Unbounded)).next() {
                    Some((place, table)) => {
                        table.scan(dev, backing);
                        Phase::Scan(Bound::Excluded(*place))
                    }
                    None => Phase::Grant,
                }
            }
            (Phase::Scan(_), None) => Phase::Grant,
            (Phase::Grant, _) if !backing.pins.incomplete() => Phase::Write(Bound::Unbounded),
            (Phase::Grant, _) => {
                if !backing.pins.awaits_grants() {
                    backing.pins.ask(|event| outbox.send(dev.platform, event));
                    outbox.mark();
                    step = Step::Blocked;
                } else if !outbox.passed_mark(dev.platform) {
                    step = Step::Blocked;
                } else if !backing.pins.map(dev.platform) {
                    step = Step::Refused(Reason::BadGrant);
                }
                Phase::Grant
            }
            (Phase::Write(after), Some((_, space))) => {
                let mut tables = space.tables.range_mut((after, Bound::Unbounded));
                let written = tables.find_map(|(at, it)| it.write(dev, backing).then_some(*at));
                job.changed |= written.is_some();
                if written.is_none() && job.changed {
                    dev.flush_tlb(space.directory);
                }
                written.map_or(Phase::Release, |place| Phase::Write(Bound::Excluded(place)))
            }
            (Phase::Write(_), None) => {
                apertures.write(dev, backing, arena.scratch());
                Phase::Release
            }
            (Phase::Release, _) => {
                let leave = if backing.refused.is_some() { 0 } else { job.leave };
                if !backing.pins.revoke(|event| outbox.send(dev.platform, event)) {
                    step = Step::Blocked;
                } else if backing.pins.unused() > leave {
                    backing.pins.unmap(dev.platform);
                } else {
                    return self.end(job);
                }
                Phase::Release
            }
        };
        self.job = Some(job);
        step
    }

    fn end(&mut self, job: Job) -> Step {
        let refused = self.backing.refused.take();
        if refused.is_some() && !job.again && !self.retries.contains(&job.target) {
            self.retries.push(job.target);
        }
        self.job = None;
        if !self.retries.is_empty() {
            let stale = self.stale_spaces().next().map(Target::Space);
            let (next, again) = (stale.or_else(|| self.retries.pop()), stale.is_none());
            self.job = next.map(|target| Job::new(target, 0, again));
        }
        refused.filter(|_| job.again).map_or(Step::More, Step::Refused)
    }
}
