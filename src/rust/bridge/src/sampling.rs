//! Sampling jobs.

use crate::input::Input;
use crate::output::Output;
use svyimpute_core::sampling::frame;
use svyimpute_core::{Result, Runtime};

pub fn stratified_cube(input: &Input, runtime: Runtime) -> Result<Output> {
    let (terms, strata) = (input.terms("terms")?, input.indices("strata")?);
    let sample =
        frame::stratified_cube(&terms, input.doubles("prob")?, &strata, input.seed()?, runtime)?;
    Ok(Output::Record(vec![
        ("rows", Output::indices(sample.rows)),
        ("dropped", Output::indices(sample.dropped)),
    ]))
}
