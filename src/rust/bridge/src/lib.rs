//! The only crate that knows R. Its main entry point runs a named job.
//!
//! Failures go back to R as values and become conditions there: extendr would hand an error
//! message to R as a printf format.

mod chain;
mod checks;
mod convert;
mod edits;
mod estimation;
mod imputation;
mod plan;
mod release;
mod replication;
mod sampling;
mod variance;
mod weights;

use extendr_api::prelude::*;
use std::panic::{AssertUnwindSafe, catch_unwind};
use svyimpute_core::memory::{self, Allocator, Reserve};
use svyimpute_core::numerics::{linalg, scan};
use svyimpute_core::record::{Input, Output, Read};
use svyimpute_core::{Error as CoreError, Monitor, Result as CoreResult, Runtime};

#[global_allocator]
static ALLOCATOR: Allocator = Allocator;

/// Each job reads its arguments as the type that its function takes.
fn run_named(name: &str, input: &Input, runtime: Runtime) -> CoreResult<Output> {
    match name {
        "stratified_cube" => sampling::stratified_cube(&Read::read(input)?, runtime),
        "impute" => imputation::impute(&Read::read(input)?, runtime),
        "balanced_knn" => imputation::balanced_knn(&Read::read(input)?, runtime),
        "kernel" => imputation::kernel(&Read::read(input)?, runtime),
        "independent_columns" => imputation::independent_columns(&Read::read(input)?, runtime),
        "candidates" => imputation::candidates(&Read::read(input)?, runtime),
        "redraw" => imputation::redraw(&Read::read(input)?, runtime),
        "guess" => imputation::guess(&Read::read(input)?, runtime),
        "fit_mixture" => weights::fit_mixture(&Read::read(input)?, runtime),
        "reweight" => weights::reweight(&Read::read(input)?, runtime),
        "readjust" => weights::readjust(&Read::read(input)?, runtime),
        "feature_totals" => release::feature_totals(&Read::read(input)?, runtime),
        "feature_cross_products" => release::feature_cross_products(&Read::read(input)?, runtime),
        "feature_combinations" => release::feature_combinations(&Read::read(input)?, runtime),
        "chained_imputation" => chain::chained_imputation(&Read::read(input)?, runtime),
        "edit" => edits::edit(&Read::read(input)?, runtime),
        "contradiction" => edits::contradiction(&Read::read(input)?, runtime),
        "run_plan" => plan::run_plan(&Read::read(input)?, runtime),
        "evaluate" => plan::evaluate(&Read::read(input)?, runtime),
        "domain_totals" => estimation::domain_totals(&Read::read(input)?, runtime),
        "influence_spreads" => estimation::influence_spreads(&Read::read(input)?, runtime),
        "draft_statistics" => estimation::draft_statistics(&Read::read(input)?, runtime),
        "linearise" => variance::linearise(&Read::read(input)?, runtime),
        "draw_variances" => variance::draw_variances(&Read::read(input)?, runtime),
        "implied_bias" => variance::implied_bias(&Read::read(input)?, runtime),
        "response_predictors" => checks::response_predictors(&Read::read(input)?, runtime),
        "stand_in_scores" => checks::stand_in_scores(&Read::read(input)?, runtime),
        "stand_in_bias" => checks::stand_in_bias(&Read::read(input)?, runtime),
        "stand_in_weights" => checks::stand_in_weights(&Read::read(input)?, runtime),
        "has_suspect_rows" => checks::has_suspect_rows(&Read::read(input)?, runtime),
        "exposed_rows" => checks::exposed_rows(&Read::read(input)?, runtime),
        "replicate_files" => variance::replicate_files(&Read::read(input)?, runtime),
        "replicate_totals" => variance::replicate_totals(&Read::read(input)?, runtime),
        _ => Err(CoreError::Invalid(format!("no job is named {name}"))),
    }
}

/// Returns `list(value = )` or `list(failure = , message = )`. With zero threads the job runs on
/// R's own thread; otherwise `poll` gets the fraction done and returns `FALSE` to cancel.
#[extendr]
fn run_job(name: &str, arguments: Robj, threads: i32, poll: Function) -> List {
    let keep_going = |fraction: f64| {
        poll.call(pairlist!(fraction)).is_ok_and(|answer| answer.as_bool() == Some(true))
    };
    let input = convert::borrow(&arguments);
    let reserve = Reserve::hold(input.bytes());
    let outcome = catch_unwind(AssertUnwindSafe(|| {
        Runtime::serial().check()?;
        let job = |runtime: Runtime| run_named(name, &input, runtime);
        let output = match usize::try_from(threads) {
            Ok(0) | Err(_) => job(Runtime::serial()),
            Ok(threads) => Monitor::supervise(threads, job, keep_going),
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
        Ok(Ok(output)) => list!(value = convert::into_r(output)),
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

/// The least and the greatest of the values that are not missing.
#[extendr]
fn value_range(values: Robj) -> Vec<f64> {
    let (least, greatest) = match convert::borrow(&values) {
        Input::Doubles(values) => linalg::long_range(values),
        Input::Integers(values) => scan::integer_range(values),
        _ => unreachable!("R passes numbers"),
    };
    vec![least, greatest]
}

/// Whether any of the numbers is NA or NaN.
#[extendr]
fn has_missing(values: Robj) -> bool {
    match convert::borrow(&values) {
        Input::Doubles(values) => scan::any(values, f64::is_nan),
        Input::Integers(values) => scan::any(values, |value| value == scan::MISSING),
        _ => unreachable!("R passes numbers"),
    }
}

extendr_module! {
    mod svyimpute;
    fn run_job;
    fn value_range;
    fn has_missing;
}
