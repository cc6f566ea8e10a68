//! Imputation jobs, and imputers rebuilt from the steps that R stores.
//!
//! A step has a `method`, `terms`, `targets`, the method's settings and `parts`, one for each
//! class. A part has `respondents`, `recipients` and whatever the job returned for it.

use crate::input::Input;
use crate::output::Output;
use svyimpute_core::imputation::balanced_knn::{BalancedKnn, Neighbourhood, donor_probabilities};
use svyimpute_core::imputation::donors::{DonorTable, donated};
use svyimpute_core::imputation::space::{Distance, Space};
use svyimpute_core::imputation::{Class, Imputer, Target};
use svyimpute_core::{Result, Runtime, Seed};

/// One part of one step.
pub struct Part<'i, 'a> {
    pub step: &'i Input<'a>,
    pub stored: &'i Input<'a>,
    pub class: Class<'a>,
}

type Restore = for<'i, 'a> fn(Part<'i, 'a>, Runtime) -> Result<Box<dyn Imputer + 'a>>;

fn class<'a>(step: &Input<'a>, part: &Input<'a>, weights: &'a [f64]) -> Result<Class<'a>> {
    let targets = step.each("targets", |target| {
        Ok(Target {
            variable: target.count("variable")? - 1,
            values: target.doubles("values")?,
            is_numeric: target.flag("is_numeric")?,
        })
    })?;
    Ok(Class {
        respondents: part.indices("respondents")?,
        recipients: part.indices("recipients")?,
        targets,
        weights,
    })
}

/// Runs `impute` on each part of the step in `input`.
pub fn impute_parts(
    input: &Input,
    runtime: Runtime,
    impute: impl Fn(Part, Seed, Runtime) -> Result<Output> + Sync,
) -> Result<Output> {
    let (step, weights, seed) = (input.get("step")?, input.doubles("weights")?, input.seed()?);
    let parts = step.each("parts", Ok)?;
    let outputs = runtime.track(parts.len(), |index, runtime| {
        let stored = parts[index];
        impute(
            Part { step, stored, class: class(step, stored, weights)? },
            seed.child(index),
            runtime,
        )
    })?;
    Ok(Output::List(outputs))
}

/// The imputers of all parts of all `steps`, in order.
pub fn restore<'a>(input: &Input<'a>, runtime: Runtime) -> Result<Vec<Box<dyn Imputer + 'a>>> {
    let (weights, mut imputers) = (input.doubles("weights")?, Vec::new());
    for step in input.each("steps", Ok)? {
        let restore = step.choice::<Restore>(
            "method",
            &[
                ("balanced_knn", restore_balanced_knn),
                ("additive", crate::models::restore_additive),
            ],
        )?;
        let parts = step.each("parts", Ok)?;
        let restored = runtime.map(parts.len(), |index| {
            let stored = parts[index];
            restore(Part { step, stored, class: class(step, stored, weights)? }, runtime)
        })?;
        imputers.extend(restored);
    }
    Ok(imputers)
}

fn space(part: &Part) -> Result<Space> {
    let distances = [("mahalanobis", Distance::Mahalanobis), ("euclidean", Distance::Euclidean)];
    Ok(Space::new(
        &part.step.terms("terms")?,
        &part.class,
        part.step.choice("distance", &distances)?,
    ))
}

pub fn balanced_knn(input: &Input, runtime: Runtime) -> Result<Output> {
    impute_parts(input, runtime, |part, seed, runtime| {
        let neighbourhood = match part.step.optional("k") {
            Some(_) => Neighbourhood::Fixed(part.step.count("k")?),
            None => Neighbourhood::Smallest { limit: part.step.count("k_limit")? },
        };
        let space = space(&part)?;
        let found =
            donor_probabilities(&space, &part.class, neighbourhood, seed.child(0), runtime)?;
        let imputer =
            BalancedKnn { class: part.class, space, table: found.table, k_is_free: false };
        let donors = imputer.draw_donors(seed.child(1), runtime)?;
        let BalancedKnn { class, space, table, .. } = imputer;
        Ok(Output::Record(vec![
            (
                "donors",
                Output::indices(donors.iter().map(|&donor| class.respondents[donor as usize])),
            ),
            ("values", Output::draw(donated(&class, &donors))),
            ("k", Output::count(table.width)),
            ("candidates", Output::indices(table.donors.iter().map(|&donor| donor as usize))),
            ("probabilities", Output::Doubles(table.probabilities)),
            ("balanced", Output::Flag(found.balanced)),
            ("dropped", Output::indices(space.dropped)),
        ]))
    })
}

fn restore_balanced_knn<'a>(part: Part<'_, 'a>, _: Runtime) -> Result<Box<dyn Imputer + 'a>> {
    let table = DonorTable {
        width: part.stored.count("k")?,
        donors: part.stored.integers("candidates")?.iter().map(|&donor| donor as u32 - 1).collect(),
        probabilities: part.stored.doubles("probabilities")?.to_vec(),
    };
    let (space, k_is_free) = (space(&part)?, part.step.optional("k").is_none());
    Ok(Box::new(BalancedKnn { class: part.class, space, table, k_is_free }))
}
