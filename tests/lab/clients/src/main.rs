//! `lab-piglit PLAN [PACE]`: runs tests of piglit's, so that none can lose another's result.
//! The pace multiplies their limit.

#![forbid(unsafe_code)]

mod excerpt;
mod process;
mod run;

use std::error::Error;
use std::process::ExitCode;
use std::{env, fs};

use lab_piglit::{Plan, READY};

fn main() -> ExitCode {
    let Err(error) = run_plan() else { return ExitCode::SUCCESS };
    eprintln!("lab-piglit: {error}");
    ExitCode::FAILURE
}

fn run_plan() -> Result<(), Box<dyn Error>> {
    let file = env::args().nth(1).ok_or("usage: lab-piglit PLAN [PACE]")?;
    let text = fs::read(&file).map_err(|error| format!("cannot read {file}: {error}"))?;
    let mut plan: Plan = serde_json::from_slice(&text)?;
    plan.limit *= env::args().nth(2).map_or(Ok(1), |pace| pace.parse::<u32>())?;
    // The tests name their files from there.
    env::set_current_dir(env::var_os("PIGLIT_SOURCE_DIR").ok_or("run it through lab-client")?)?;
    run::probe(&plan, plan.probes.len())?;
    println!("{READY}{}", plan.limit.as_secs());
    run::steps(&plan, |verdict| println!("{}", serde_json::json!(verdict)))
}
