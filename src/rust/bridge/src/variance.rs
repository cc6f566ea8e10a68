//! Variance jobs.

use crate::input::Input;
use crate::output::Output;
use crate::{imputers, weights};
use std::ops::Range;
use svyimpute_core::imputation::{Draw, Feature, Imputer};
use svyimpute_core::variance::analytic::{self, Analysis};
use svyimpute_core::variance::quadratic::Shares;
use svyimpute_core::variance::replicate_weights::{
    Deletions, ReplicateWeights, Scheme, Stage, Stratum,
};
use svyimpute_core::variance::totals::{self, File, Total};
use svyimpute_core::variance::{Replicates, Study, files, item_fractions, multistage};
use svyimpute_core::weighting::Reweighting;
use svyimpute_core::weighting::recalibration::{Benchmark, Margin};
use svyimpute_core::{Error, Result, Runtime, Seed};

const SCHEMES: [(&str, Scheme); 3] = [
    ("rao_wu", Scheme::RaoWu),
    ("pseudo_population", Scheme::PseudoPopulation),
    ("mirror_match", Scheme::MirrorMatch),
];

fn stage(stage: &Input) -> Result<Stage> {
    let (present, sampled) = (stage.integers("present")?, stage.integers("sampled")?);
    let (reach, damping) = (stage.doubles("reach")?, stage.doubles("damping")?);
    let (parents, pooling) = (stage.indices("parent")?, stage.doubles("pooling")?);
    let stratum = |h: usize| Stratum {
        present: present[h] as usize,
        sampled: sampled[h] as usize,
        reach: reach[h],
        damping: damping[h],
        parent: parents[h],
        pooling: pooling[h],
    };
    Ok(Stage {
        unit_of_row: stage.indices("unit")?,
        strata: (0..present.len()).map(stratum).collect(),
        fractions: stage.doubles("fractions")?.to_vec(),
    })
}

fn benchmark<'a>(input: &Input<'a>, rows: usize) -> Result<Benchmark<'a>> {
    let margin = |own: &Input<'a>| Ok(Margin::new(own.indices("groups")?, own.doubles("weights")?));
    Ok(match input.optional("margins") {
        Some(_) => Benchmark::Margins(input.each("margins", margin)?),
        None => Benchmark::regression(
            input.points("weighted", rows)?,
            input.points("instruments", rows)?,
        ),
    })
}

/// What was done about nonresponse.
struct Treatment<'a> {
    imputers: Vec<Box<dyn Imputer + 'a>>,
    drawn: Vec<bool>,
    reweighting: Option<Reweighting<'a>>,
}

impl<'a> Treatment<'a> {
    fn restore(input: &Input<'a>, runtime: Runtime) -> Result<Self> {
        Ok(Self {
            imputers: imputers::restore(input, runtime)?,
            drawn: imputers::parts(input)?
                .iter()
                .map(|part| part.step.flag("is_random"))
                .collect::<Result<_>>()?,
            reweighting: weights::restore(input, runtime)?,
        })
    }

    fn imputers(&self) -> Vec<&dyn Imputer> {
        self.imputers.iter().map(|imputer| imputer.as_ref() as &dyn Imputer).collect()
    }
}

fn file<'a>(input: &Input<'a>) -> Result<File<'a>> {
    Ok(File {
        variables: input.each("variables", Input::as_doubles)?,
        domain_of_row: input.indices("domain")?,
        domains: input.count("domains")?,
    })
}

fn study<'a>(input: &Input<'a>, treatment: &'a Treatment) -> Result<Study<'a>> {
    let (weights, plan, counts) =
        (input.doubles("weights")?, input.get("plan")?, input.get("counts")?);
    let replicates = Replicates {
        sampling: counts.count("sampling")?,
        nonresponse: counts.count("nonresponse")?,
        imputation: counts.count("imputation")?,
    };
    let replicate_weights = match plan.optional("given") {
        Some(given) => ReplicateWeights::Given(given.as_doubles()?),
        None if plan.optional("deletions").is_some() => {
            let deletions = plan.each("deletions", |own| {
                Ok(Deletions {
                    replicate_of_unit: own.integers("replicate")?,
                    dampings: own.doubles("damping")?,
                    strata: own.indices("stratum")?,
                    factors: own.doubles("factor")?,
                })
            })?;
            ReplicateWeights::Jackknife(
                plan.each("stages", stage)?.into_iter().zip(deletions).collect(),
            )
        }
        None => ReplicateWeights::Resampled(
            plan.choice("scheme", &SCHEMES)?,
            plan.each("stages", stage)?,
        ),
    };
    let (imputers, reweighting) = (treatment.imputers(), treatment.reweighting.as_ref());
    let benchmarks = plan.each("benchmarks", |own| benchmark(own, weights.len()))?;
    let fractions = plan.doubles("fractions")?;
    Ok(Study {
        item_fractions: item_fractions(reweighting, weights, fractions),
        reweighting,
        weights,
        fractions,
        replicate_weights,
        benchmarks,
        held: plan.indices("held")?,
        imputers,
        drawn: treatment.drawn.clone(),
        replicates,
        seed: input.seed()?,
    })
}

/// Columns of equal length: `variable`, `domain`, `naive` (0 or 1), and `feature` (1 for the
/// value, 2 for equal to `at`, 3 for at most `at`, 4 for one).
fn requested(totals: &Input) -> Result<Vec<Total>> {
    let (variables, domains) = (totals.indices("variable")?, totals.indices("domain")?);
    let (features, at, naive) =
        (totals.indices("feature")?, totals.doubles("at")?, totals.integers("naive")?);
    let total = |i: usize| Total {
        variable: variables[i],
        feature: [Feature::Value, Feature::Equals(at[i]), Feature::AtMost(at[i]), Feature::One]
            [features[i]],
        domain: domains[i],
        naive: naive[i] != 0,
    };
    Ok((0..variables.len()).map(total).collect())
}

/// `count` replicates from the `first`.
fn wanted(input: &Input) -> Result<Range<usize>> {
    let first = input.count("first")? - 1;
    Ok(first..first + input.count("count")?)
}

/// Why each replicate failed; empty text for those that did not.
fn failures<T>(outcomes: &[Result<T>]) -> Output {
    Output::Texts(
        outcomes.iter().map(|o| o.as_ref().err().map_or(String::new(), Error::to_string)).collect(),
    )
}

/// `deviations` is totals by replicates, with NaN for a failed replicate.
pub fn replicate_totals(input: &Input, runtime: Runtime) -> Result<Output> {
    let (treatment, totals) =
        (Treatment::restore(input, runtime)?, requested(input.get("totals")?)?);
    let (study, file) = (study(input, &treatment)?, file(input)?);
    let outcomes = totals::deviations(&study, &file, &totals, wanted(input)?, runtime)?;
    let failures = failures(&outcomes);
    let deviations =
        outcomes.into_iter().flat_map(|o| o.unwrap_or_else(|_| vec![f64::NAN; totals.len()]));
    Ok(Output::Record(vec![
        ("deviations", Output::Doubles(deviations.collect())),
        ("failures", failures),
    ]))
}

/// Each replicate is `NULL` if it failed.
pub fn replicate_files(input: &Input, runtime: Runtime) -> Result<Output> {
    let treatment = Treatment::restore(input, runtime)?;
    let outcomes = files::replicate_files(
        &study(input, &treatment)?,
        input.each("variables", Ok)?.len(),
        wanted(input)?,
        runtime,
    )?;
    let fillings = |fillings: Vec<files::Filling>| {
        Output::List(fillings.into_iter().map(Output::draw).collect())
    };
    let record = |files: files::ReplicateFiles| {
        Output::Record(vec![
            ("weights", files.weights.map_or(Output::Null, Output::Doubles)),
            ("naive_weights", files.naive_weights.map_or(Output::Null, Output::Doubles)),
            ("fitting_weights", files.fitting_weights.map_or(Output::Null, Output::Doubles)),
            ("imputed", fillings(files.imputed)),
            ("unseen", fillings(files.unseen)),
            ("donors", fillings(files.donors)),
            ("guessed", fillings(files.guessed)),
        ])
    };
    let failures = failures(&outcomes);
    let replicates = outcomes.into_iter().map(|outcome| outcome.map_or(Output::Null, record));
    Ok(Output::Record(vec![
        ("replicates", Output::List(replicates.collect())),
        ("failures", failures),
    ]))
}

/// For each part of the steps, what `values` gives for its imputer.
fn values_by_part(
    input: &Input,
    runtime: Runtime,
    values: impl Fn(&dyn Imputer, Seed, Runtime) -> Result<Draw> + Sync,
) -> Result<Output> {
    let (imputers, seed) = (imputers::restore(input, runtime)?, input.seed()?);
    let parts = runtime.track(imputers.len(), |index, runtime| {
        let draw = values(imputers[index].as_ref(), seed.child(index), runtime)?;
        Ok(Output::Record(vec![("values", Output::draw(draw))]))
    });
    parts.map(Output::List)
}

/// The steps' values under the `replicate` weights.
pub fn redraw(input: &Input, runtime: Runtime) -> Result<Output> {
    let weights = input.doubles("replicate")?;
    values_by_part(input, runtime, |imputer, seed, runtime| {
        files::redraw(imputer, weights, seed, runtime)
    })
}

/// A guess at the true values of the steps' recipients.
pub fn guess(input: &Input, runtime: Runtime) -> Result<Output> {
    values_by_part(input, runtime, files::guess)
}

/// The ingredients of an analytic variance. Each matrix comes as its shares `removed` and `kept`.
/// Given the design's `stages`, its covariance matrix takes the place of the linearised variables.
pub fn linearise(input: &Input, runtime: Runtime) -> Result<Output> {
    let (treatment, totals) = (Treatment::restore(input, runtime)?, input.get("totals")?);
    let analysis = Analysis {
        weights: input.doubles("weights")?,
        fractions: input.doubles("fractions")?,
        held: input.indices("held")?,
        clusters: input.optional("clusters").map(|_| input.indices("clusters")).transpose()?,
        imputers: treatment.imputers(),
        drawn: treatment.drawn.clone(),
        reweighting: treatment.reweighting.as_ref(),
        two_phase: input.flag("two_phase")?,
        response_model: input.flag("response_model")?,
        seed: input.seed()?,
    };
    let found = analytic::ingredients(
        &analysis,
        &file(input)?,
        &requested(totals)?,
        totals.doubles("centre")?,
        runtime,
    )?;
    let design = match input.optional("stages") {
        Some(_) => {
            let covariance = multistage::covariance(
                &found.linearised,
                input.doubles("design_weights")?,
                &input.each("stages", stage)?,
                runtime,
            )?;
            ("design", Output::Doubles(covariance.data.into()))
        }
        None => ("linearised", Output::Doubles(found.linearised)),
    };
    let shares = |Shares([removed, kept]): Shares| {
        Output::Record(vec![
            ("removed", Output::Doubles(removed.data.into())),
            ("kept", Output::Doubles(kept.data.into())),
        ])
    };
    Ok(Output::Record(vec![
        design,
        ("donors", shares(found.donors)),
        ("recipients", shares(found.recipients)),
        ("overlap", shares(found.overlap)),
        ("item_response", shares(found.item_response)),
        ("unit_response", shares(found.unit_response)),
        ("draws", found.draws.map_or(Output::Null, |draws| Output::Doubles(draws.data.into()))),
        ("restored", Output::Doubles(found.restored.data.into())),
    ]))
}
