//! The only crate that knows R. It has one entry point, which runs a named job.
//!
//! Failures go back to R as values and become conditions there: extendr would hand an error
//! message to R as a printf format.

mod donors;
mod imputers;
mod input;
mod models;
mod output;
mod sampling;
mod variance;
mod weights;

use extendr_api::prelude::*;
use input::Input;
use output::Output;
use std::panic::{AssertUnwindSafe, catch_unwind};
use svyimpute_core::memory::{self, Allocator, Reserve};
use svyimpute_core::{Error as CoreError, Monitor, Result as CoreResult, Runtime};

#[global_allocator]
static ALLOCATOR: Allocator = Allocator;

type Job = fn(&Input, Runtime) -> CoreResult<Output>;

fn job_named(name: &str) -> CoreResult<Job> {
    Ok(match name {
        "stratified_cube" => sampling::stratified_cube,
        "independent_columns" => donors::independent_columns,
        "candidates" => donors::candidates,
        "balanced_knn" => donors::balanced_knn,
        "neighbours" => donors::neighbours,
        "hotdeck" => donors::hotdeck,
        "kernel" => donors::kernel,
        "model" => models::impute,
        "fit_mixture" => weights::fit_mixture,
        "reweight" => weights::reweight,
        "readjust" => weights::readjust,
        "linearise" => variance::linearise,
        "redraw" => variance::redraw,
        "guess" => variance::guess,
        "replicate_files" => variance::replicate_files,
        "replicate_totals" => variance::replicate_totals,
        _ => return Err(CoreError::Invalid(format!("no job is named {name}"))),
    })
}

/// Returns `list(value = )` or `list(failure = , message = )`. With zero threads the job runs on
/// R's own thread; otherwise `poll` gets the fraction done and returns `FALSE` to cancel.
#[extendr]
fn run_job(name: &str, arguments: Robj, threads: i32, poll: Function) -> List {
    let keep_going = |fraction: f64| {
        poll.call(pairlist!(fraction)).is_ok_and(|answer| answer.as_bool() == Some(true))
    };
    let input = Input::borrow(&arguments);
    let reserve = Reserve::hold(input.bytes());
    let outcome = catch_unwind(AssertUnwindSafe(|| {
        Runtime::serial().check()?;
        let job = job_named(name)?;
        let output = match usize::try_from(threads) {
            Ok(0) | Err(_) => job(&input, Runtime::serial()),
            Ok(threads) => Monitor::supervise(threads, |runtime| job(&input, runtime), keep_going),
        }?;
        // R's own error for a vector that does not fit would jump over Rust's cleanup. With this
        // claim, the reserve leaves room for R's copy of the output.
        memory::claim::<u8>(output.bytes() / 3);
        Ok(output)
    }));
    if memory::is_exhausted() {
        drop((outcome, reserve));
        return list!(failure = "memory", message = "");
    }
    drop(reserve);
    match outcome {
        Ok(Ok(output)) => list!(value = output.into_r()),
        Ok(Err(CoreError::Cancelled)) => list!(failure = "cancelled", message = ""),
        Ok(Err(error @ CoreError::Invalid(_))) => {
            list!(failure = "internal", message = error.to_string())
        }
        Ok(Err(error)) => list!(failure = "fit", message = error.to_string()),
        Err(panic) => {
            let text = panic.downcast_ref::<String>().map(String::as_str);
            let text = text.or(panic.downcast_ref::<&str>().copied()).unwrap_or("unknown panic");
            list!(failure = "internal", message = text)
        }
    }
}

extendr_module! {
    mod svyimpute;
    fn run_job;
}
