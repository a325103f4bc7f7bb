//! MADD and MMUL: the sum and the product of two square matrices of 32-bit integers.

mod problem;
mod report;

use std::hash::{BuildHasher, RandomState};
use std::time::{Duration, Instant};

use crate::Result;
use crate::gpu::{Binding, Buffer, Gpu, Kernel};
use crate::options::{Job, Program};
use problem::{Mistake, Problem};
use report::Report;

/// The side of a block of threads, as in `common.glsl`.
const TILE: u32 = 16;

/// Runs the job and prints its report. A wrong element is an error.
pub fn run(job: &Job) -> Result<()> {
    let n = job.n as usize;
    // Each run has inputs of its own, so another guest's result cannot pass for ours.
    let problem = Problem::new(job.program, n, RandomState::new().hash_one(n) as u32);
    let mut found = vec![0; n * n];
    let mut first_mistake = None;
    let mut report = Report::default();

    let mut session = timed(&mut report.init, || Session::open(job, &problem))?;
    let start = Instant::now();
    loop {
        timed(&mut report.kernel, || session.compute(job))?;
        timed(&mut report.finalize, || session.gpu.download(session.result, &mut found))?;
        report.repeats += 1;
        report.checked += found.len() as u64;
        for mistake in problem.mistakes(&found, session.dispatches as u32) {
            report.wrong += 1;
            first_mistake.get_or_insert((report.repeats, mistake));
        }
        if job.progress {
            let (Report { repeats, wrong, .. }, time) = (&report, start.elapsed().as_millis());
            let line = format!("repeat {repeats}: {wrong} wrong so far, at {time} ms\n");
            eprint!("{line}");
        }
        if job.is_over(report.repeats, start.elapsed()) {
            break;
        }
        std::thread::sleep(job.pause);
    }
    timed(&mut report.finalize, || drop(session));

    println!("{}", if job.json { report.json(job) } else { report.text(job) });
    match first_mistake {
        None => Ok(()),
        Some((repeat, Mistake { index, found, expected })) => Err(format!(
            "in repeat {repeat}, row {}, column {} is {found:#x} instead of {expected:#x}",
            index / n,
            index % n,
        )
        .into()),
    }
}

/// A GPU that holds the shader and the matrices.
struct Session {
    gpu: Gpu,
    kernel: Kernel,
    result: Buffer,
    dispatches: u64,
}

impl Session {
    fn open(job: &Job, problem: &Problem) -> Result<Self> {
        let main = match job.program {
            Program::Add => include_str!("add.glsl"),
            Program::Multiply if job.tiled => include_str!("multiply_tiled.glsl"),
            Program::Multiply => include_str!("multiply.glsl"),
        };
        let gpu = Gpu::open()?;
        let kernel = gpu.load(&[include_str!("common.glsl"), main].concat())?;
        gpu.set(kernel, "n", &[job.n]);
        gpu.upload(Binding::Storage(0), &problem.a)?;
        gpu.upload(Binding::Storage(1), &problem.b)?;
        let result = gpu.allocate(Binding::Storage(2), problem.a.len())?;
        gpu.wait()?;
        Ok(Self { gpu, kernel, result, dispatches: 0 })
    }

    fn compute(&mut self, job: &Job) -> Result<()> {
        let blocks = job.n.div_ceil(TILE);
        for _ in 0..job.queue {
            if self.dispatches == 1 {
                self.gpu.set(self.kernel, "accumulate", &[1]);
            }
            self.gpu.dispatch([blocks, blocks, 1]);
            self.dispatches += 1;
        }
        self.gpu.wait()
    }
}

fn timed<T>(total: &mut Duration, work: impl FnOnce() -> T) -> T {
    let start = Instant::now();
    let outcome = work();
    *total += start.elapsed();
    outcome
}
