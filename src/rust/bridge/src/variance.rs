//! Variance jobs.

use crate::imputers;
use crate::input::Input;
use crate::output::Output;
use svyimpute_core::imputation::{Feature, Imputer};
use svyimpute_core::variance::replicate_weights::{ReplicateWeights, Scheme, Stage, Stratum};
use svyimpute_core::variance::totals::{self, File, Total};
use svyimpute_core::variance::{Replicates, Study, files};
use svyimpute_core::weighting::recalibration::Benchmark;
use svyimpute_core::{Error, Result, Runtime};

const SCHEMES: [(&str, Scheme); 3] = [
    ("rao_wu", Scheme::RaoWu),
    ("pseudo_population", Scheme::PseudoPopulation),
    ("mirror_match", Scheme::MirrorMatch),
];

fn stage(stage: &Input) -> Result<Stage> {
    let (present, sampled) = (stage.integers("present")?, stage.integers("sampled")?);
    let strata = present.iter().zip(sampled).zip(stage.doubles("damping")?);
    Ok(Stage {
        unit_of_row: stage.indices("unit")?,
        strata: strata
            .map(|((&present, &sampled), &damping)| Stratum {
                present: present as usize,
                sampled: sampled as usize,
                damping,
            })
            .collect(),
        fractions: stage.doubles("fractions")?.to_vec(),
    })
}

fn study<'a>(input: &Input<'a>, imputers: &'a [Box<dyn Imputer + 'a>]) -> Result<Study<'a>> {
    let (weights, plan, counts) =
        (input.doubles("weights")?, input.get("plan")?, input.get("counts")?);
    let replicates = Replicates {
        sampling: counts.count("sampling")?,
        nonresponse: counts.count("nonresponse")?,
        imputation: counts.count("imputation")?,
    };
    let replicate_weights = match plan.optional("given") {
        Some(given) => ReplicateWeights::Given(given.as_doubles()?),
        None => ReplicateWeights::Resampled(
            plan.choice("scheme", &SCHEMES)?,
            plan.each("stages", stage)?,
        ),
    };
    let imputers = imputers.iter().map(|imputer| imputer.as_ref() as &dyn Imputer).collect();
    let benchmarks = plan.each("benchmarks", |benchmark| {
        Ok(match benchmark.optional("groups") {
            Some(_) => Benchmark::groups(benchmark.indices("groups")?, weights),
            None => Benchmark::columns(benchmark.points("columns", weights.len())?, weights),
        })
    })?;
    let fractions = plan.doubles("fractions")?;
    Ok(Study {
        weights,
        fractions,
        replicate_weights,
        benchmarks,
        imputers,
        replicates,
        seed: input.seed()?,
    })
}

/// Columns of equal length: `variable`, `domain`, `naive` (0 or 1), and `feature` (1 for the
/// value, 2 for equal to `at`, 3 for at most `at`).
fn requested(totals: &Input) -> Result<Vec<Total>> {
    let (variables, domains) = (totals.indices("variable")?, totals.indices("domain")?);
    let (features, at, naive) =
        (totals.indices("feature")?, totals.doubles("at")?, totals.integers("naive")?);
    let total = |i: usize| Total {
        variable: variables[i],
        feature: [Feature::Value, Feature::Equals(at[i]), Feature::AtMost(at[i])][features[i]],
        domain: domains[i],
        naive: naive[i] != 0,
    };
    Ok((0..variables.len()).map(total).collect())
}

/// Why each replicate failed; empty text for those that did not.
fn failures<T>(outcomes: &[Result<T>]) -> Output {
    Output::Texts(
        outcomes.iter().map(|o| o.as_ref().err().map_or(String::new(), Error::to_string)).collect(),
    )
}

/// `deviations` is totals by replicates, with NaN for a failed replicate.
pub fn replicate_totals(input: &Input, runtime: Runtime) -> Result<Output> {
    let (imputers, totals) = (imputers::restore(input, runtime)?, requested(input.get("totals")?)?);
    let file = File {
        variables: input.each("variables", Input::as_doubles)?,
        domain_of_row: input.indices("domain")?,
        domains: input.count("domains")?,
    };
    let outcomes = totals::deviations(&study(input, &imputers)?, &file, &totals, runtime)?;
    let failures = failures(&outcomes);
    let deviations =
        outcomes.into_iter().flat_map(|o| o.unwrap_or_else(|_| vec![f64::NAN; totals.len()]));
    Ok(Output::Record(vec![
        ("deviations", Output::Doubles(deviations.collect())),
        ("failures", failures),
    ]))
}

/// The replicates `first` to `last`, each `NULL` if it failed.
pub fn replicate_files(input: &Input, runtime: Runtime) -> Result<Output> {
    let (imputers, wanted) =
        (imputers::restore(input, runtime)?, input.count("first")? - 1..input.count("last")?);
    let outcomes = files::replicate_files(
        &study(input, &imputers)?,
        input.count("variables")?,
        wanted,
        runtime,
    )?;
    let fillings = |fillings: Vec<files::Filling>| {
        Output::List(fillings.into_iter().map(Output::draw).collect())
    };
    let record = |files: files::ReplicateFiles| {
        Output::Record(vec![
            ("weights", files.weights.map_or(Output::Null, Output::Doubles)),
            ("imputed", fillings(files.imputed)),
            ("unseen", fillings(files.unseen)),
        ])
    };
    let failures = failures(&outcomes);
    let replicates = outcomes.into_iter().map(|outcome| outcome.map_or(Output::Null, record));
    Ok(Output::Record(vec![
        ("replicates", Output::List(replicates.collect())),
        ("failures", failures),
    ]))
}
