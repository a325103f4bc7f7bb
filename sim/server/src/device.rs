//! The GPU as the server's threads share it.
//!
//! Invariant: the worker holds the lock for one short step at a time and then hands it, and
//! its processor, to whoever waits. So an access never waits for a kernel, nor for a time slice.

use std::thread;
use std::time::Duration;

use gxen_model::{Activity, Bus, Counters, Gpu};
use parking_lot::{Condvar, Mutex, MutexGuard};

use crate::host::Host;

/// Thread-instructions in one step.
const STEP: u64 = 32_768;
/// How often a semaphore wait looks at memory that the CPU may have written.
const SEMAPHORE_POLL: Duration = Duration::from_millis(1);

struct State {
    gpu: Gpu,
    host: Host,
}

pub struct Device {
    state: Mutex<State>,
    /// The worker has something new to do or to wait for.
    work: Condvar,
    /// The counters may have changed.
    change: Condvar,
}

impl Device {
    pub fn new(host: Host) -> Self {
        let mut gpu = Gpu::new();
        gpu.set_observed(host.traces());
        Self {
            state: Mutex::new(State { gpu, host }),
            work: Condvar::new(),
            change: Condvar::new(),
        }
    }

    /// Uses the GPU. Work that this starts gets its first step at once, so a short job is done
    /// without a change of threads.
    pub fn access<T>(&self, action: impl FnOnce(&mut Gpu, &mut Host) -> T) -> T {
        let State { gpu, host } = &mut *self.state.lock();
        let before = (gpu.activity(), gpu.alarm(), gpu.counters().doorbells);
        let result = action(gpu, host);
        if (gpu.activity(), gpu.alarm(), gpu.counters().doorbells) != before {
            gpu.step(host, STEP);
            if gpu.activity() != Activity::Idle || gpu.alarm() != before.1 {
                self.work.notify_one();
            }
        }
        self.change.notify_one();
        result
    }

    /// Runs the GPU for ever.
    pub fn work(&self) {
        let mut state = self.state.lock();
        loop {
            let State { gpu, host } = &mut *state;
            let activity = gpu.step(host, STEP).activity;
            self.change.notify_one();
            let alarm = gpu.alarm().map(|at| Duration::from_nanos(at.saturating_sub(host.now())));
            match (activity, alarm) {
                (Activity::Runnable, _) => MutexGuard::unlocked_fair(&mut state, thread::yield_now),
                (Activity::Waiting, _) => _ = self.work.wait_for(&mut state, SEMAPHORE_POLL),
                (Activity::Idle, Some(alarm)) => _ = self.work.wait_for(&mut state, alarm),
                (Activity::Idle, None) => self.work.wait(&mut state),
            }
        }
    }

    pub fn counters(&self) -> Counters {
        *self.state.lock().gpu.counters()
    }

    /// Sleeps until the counters differ from `known`, and gives them.
    pub fn next_counters(&self, known: &Counters) -> Counters {
        let mut state = self.state.lock();
        self.change.wait_while(&mut state, |state| state.gpu.counters() == known);
        *state.gpu.counters()
    }
}
