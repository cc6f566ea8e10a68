//! Sampling jobs.

use svyimpute_core::numerics::terms::Term;
use svyimpute_core::record::{Output, Rows};
use svyimpute_core::sampling::frame;
use svyimpute_core::{Result, Runtime, Seed, record};

record! {
    pub struct Frame<'a> {
        terms: Vec<Term<'a>>,
        strata: Rows<'a>,
        prob: &'a [f64],
        seed: Seed,
    }
}

pub fn stratified_cube(job: &Frame, runtime: Runtime) -> Result<Output> {
    let sample =
        frame::stratified_cube(&job.terms, job.prob, |row| job.strata.get(row), job.seed, runtime)?;
    Ok(Output::Record(vec![
        ("rows", Output::indices(sample.rows)),
        ("dropped", Output::indices(sample.dropped)),
    ]))
}
