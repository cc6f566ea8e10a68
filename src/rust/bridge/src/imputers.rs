//! Steps of an imputation as R stores them, and the imputers rebuilt from them.
//!
//! A step has a `method`, `terms`, `targets`, the method's settings and `parts`, one for each
//! class. A part has `respondents`, `recipients` and whatever the method's job returned for it.

use crate::input::Input;
use crate::output::Output;
use crate::{donors, models};
use svyimpute_core::imputation::{Class, Imputer, Target};
use svyimpute_core::{Result, Runtime, Seed};

/// One part of one step.
#[derive(Clone, Copy)]
pub struct Part<'i, 'a> {
    pub step: &'i Input<'a>,
    pub stored: &'i Input<'a>,
    weights: &'a [f64],
}

impl<'a> Part<'_, 'a> {
    pub fn class(self) -> Result<Class<'a>> {
        let targets = self.step.each("targets", |target| {
            Ok(Target {
                variable: target.count("variable")? - 1,
                values: target.doubles("values")?,
                is_numeric: target.flag("is_numeric")?,
            })
        })?;
        let (respondents, recipients) =
            (self.stored.indices("respondents")?, self.stored.indices("recipients")?);
        Ok(Class { respondents, recipients, targets, weights: self.weights })
    }
}

/// All parts of all `steps`, in order.
pub fn parts<'i, 'a>(input: &'i Input<'a>) -> Result<Vec<Part<'i, 'a>>> {
    let weights = input.doubles("weights")?;
    Ok(input
        .each("steps", |step| step.each("parts", |stored| Ok(Part { step, stored, weights })))?
        .concat())
}

/// A list with what `impute` gives for each part.
pub fn impute_parts(
    input: &Input,
    runtime: Runtime,
    impute: impl Fn(Part, Seed, Runtime) -> Result<Output> + Sync,
) -> Result<Output> {
    let (parts, seed) = (parts(input)?, input.seed()?);
    runtime
        .track(parts.len(), |index, runtime| impute(parts[index], seed.child(index), runtime))
        .map(Output::List)
}

type Restore = for<'i, 'a> fn(Part<'i, 'a>, Runtime) -> Result<Box<dyn Imputer + 'a>>;

pub fn restore<'a>(input: &Input<'a>, runtime: Runtime) -> Result<Vec<Box<dyn Imputer + 'a>>> {
    let methods: [(&str, Restore); 6] = [
        ("balanced_knn", donors::restore_neighbours),
        ("neighbours", donors::restore_neighbours),
        ("kernel", donors::restore_neighbours),
        ("external", donors::restore_neighbours),
        ("hotdeck", donors::restore_hotdeck),
        ("model", models::restore),
    ];
    let parts = parts(input)?;
    runtime.map(parts.len(), |index| {
        parts[index].step.choice("method", &methods)?(parts[index], runtime)
    })
}
