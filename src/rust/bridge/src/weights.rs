//! Reweighting jobs, and reweighters rebuilt from what R stores.
//!
//! An adjustment has a `method`, `terms`, `responds`, the design's `weights` and `parts`, one for
//! each class. A part has `respondents` and `nonrespondents`.

use crate::input::Input;
use crate::output::Output;
use svyimpute_core::imputation::Class;
use svyimpute_core::weighting::calibration::Link;
use svyimpute_core::weighting::cell::{Goal, Rows};
use svyimpute_core::weighting::classical::{self, Classical};
use svyimpute_core::weighting::em::{self, Component, Data};
use svyimpute_core::weighting::mixture::{Method, MixtureWeights, Settings};
use svyimpute_core::weighting::{Response, Reweighter, Reweighting};
use svyimpute_core::{Result, Runtime, Seed};

fn class<'a>(adjustment: &Input<'a>, part: &Input) -> Result<Class<'a>> {
    Ok(Class {
        respondents: part.indices("respondents")?,
        recipients: part.indices("nonrespondents")?,
        targets: Vec::new(),
        weights: adjustment.doubles("weights")?,
    })
}

fn classical<'a>(adjustment: &Input<'a>, part: &Input) -> Result<Classical<'a>> {
    let (class, bounds) =
        (class(adjustment, part)?, adjustment.optional_doubles("bounds")?.unwrap_or(&[0.0; 2]));
    let links = [
        ("logistic", None),
        ("classes", None),
        ("linear", Some(Link::Linear)),
        ("raking", Some(Link::Raking)),
        (
            "logit",
            Some(if bounds[1].is_finite() {
                Link::Logit { lower: bounds[0], upper: bounds[1] }
            } else {
                Link::Response
            }),
        ),
    ];
    let method = match adjustment.choice("method", &links)? {
        None => classical::Method::Logistic { weighted: adjustment.flag("weighted")? },
        Some(link) => classical::Method::Calibration {
            link,
            instruments: adjustment
                .optional("instruments")
                .map(|_| adjustment.terms("instruments"))
                .transpose()?,
            goal: adjustment.optional_doubles("totals")?.map_or(Goal::Sample, Goal::Known),
        },
    };
    Ok(Classical {
        rows: Rows { absent: class.rows(), present: class.respondents },
        terms: adjustment.terms("terms")?,
        method,
    })
}

fn mixture<'a>(
    adjustment: &Input<'a>,
    part: &Input,
    seed: Seed,
    runtime: Runtime,
) -> Result<MixtureWeights<'a>> {
    let methods = [
        ("imputed", Method::Imputed { pooled: adjustment.flag("pooled")? }),
        ("auxiliary", Method::Auxiliary),
        ("calibration", Method::Calibration),
        ("constant", Method::Constant),
    ];
    let settings = Settings {
        method: adjustment.choice("method", &methods)?,
        weighted: adjustment.flag("weighted")?,
        k: adjustment.count("k")?,
        target: adjustment.get("target")?.doubles("values")?,
        terms: adjustment.terms("terms")?,
        totals: adjustment.optional_doubles("totals")?,
    };
    let (shares, means, sds) =
        (part.doubles("shares")?, part.doubles("means")?, part.doubles("sds")?);
    let components = (0..shares.len())
        .map(|i| Component { share: shares[i], mean: means[i], sd: sds[i] })
        .collect();
    MixtureWeights::new(settings, &class(adjustment, part)?, components, seed, runtime)
}

/// The reweighting in the field `adjustment`, if there is one.
pub fn restore<'a>(input: &Input<'a>, runtime: Runtime) -> Result<Option<Reweighting<'a>>> {
    let Some(adjustment) = input.optional("adjustment") else { return Ok(None) };
    let parts = adjustment.each("parts", Ok)?;
    let classes = runtime.map(parts.len(), |index| -> Result<Box<dyn Reweighter + 'a>> {
        Ok(match adjustment.optional("target") {
            Some(_) => Box::new(mixture(
                adjustment,
                parts[index],
                adjustment.seed()?.child(index),
                runtime,
            )?),
            None => Box::new(classical(adjustment, parts[index])?),
        })
    })?;
    Ok(Some(Reweighting {
        design: adjustment.doubles("weights")?,
        indicators: adjustment.doubles("responds")?,
        classes,
    }))
}

/// For each class the mixture with the lowest BIC, or no components if every fit collapses.
pub fn fit_mixture(input: &Input, runtime: Runtime) -> Result<Output> {
    let (values, weights) = (input.get("target")?.doubles("values")?, input.doubles("weights")?);
    let (parts, counts, weighted) =
        (input.each("parts", Ok)?, input.indices("counts")?, input.flag("weighted")?);
    let fits = runtime.track(parts.len(), |index, runtime| {
        let rows = parts[index].indices("respondents")?;
        let data = Data::new(
            rows.iter().map(|&row| (values[row], if weighted { weights[row] } else { 1.0 })),
        )?;
        let (best, bic) = em::select(
            &data,
            counts.iter().map(|count| count + 1),
            input.seed()?.child(index),
            runtime,
        )?;
        let components = best.as_ref().map_or(&[][..], |fit| &fit.components);
        let column =
            |field: fn(&Component) -> f64| Output::Doubles(components.iter().map(field).collect());
        Ok(Output::Record(vec![
            ("shares", column(|c| c.share)),
            ("means", column(|c| c.mean)),
            ("sds", column(|c| c.sd)),
            (
                "log_likelihood",
                Output::number(
                    best.as_ref().map_or(f64::NAN, |fit| fit.log_likelihood) * rows.len() as f64,
                ),
            ),
            ("bic", Output::Doubles(bic)),
        ]))
    })?;
    Ok(Output::List(fits))
}

/// Each row's adjusted weight, response probability and component, and what happened in each class.
pub fn reweight(input: &Input, runtime: Runtime) -> Result<Output> {
    let Some(reweighting) = restore(input, runtime)? else { return Ok(Output::Null) };
    let (rows, indicators) = (reweighting.design.len(), reweighting.indicators);
    let response = Response::new(reweighting.design, reweighting.design, indicators);
    let (mut weights, mut probabilities, mut components) =
        (vec![0.0; rows], vec![f64::NAN; rows], vec![1; rows]);
    let fits = runtime.track(reweighting.classes.len(), |class, runtime| {
        Ok(reweighting.classes[class].fit(&response, runtime))
    })?;
    let mut classes = Vec::new();
    for fit in fits {
        let fit = match fit {
            Ok(fit) => fit,
            Err(error) => {
                classes.push(Output::Record(vec![(
                    "failure",
                    Output::Texts(vec![error.to_string()]),
                )]));
                continue;
            }
        };
        fit.weights(&response, &mut weights);
        for (component, part) in fit.components().iter().enumerate() {
            let absent = part.absent.iter().filter(|&&row| indicators[row] == 0.0);
            part.present
                .iter()
                .chain(absent)
                .for_each(|&row| components[row] = component as i32 + 1);
        }
        for cell in fit.cells() {
            let absent = cell
                .rows
                .absent
                .iter()
                .zip(&cell.absent_probabilities)
                .filter(|pair| indicators[*pair.0] == 0.0);
            absent.for_each(|(&row, &p)| probabilities[row] = p);
            cell.rows
                .present
                .iter()
                .zip(&cell.factors)
                .for_each(|(&row, factor)| probabilities[row] = 1.0 / factor);
        }
        classes.push(Output::Record(vec![
            ("separated", Output::Flag(fit.cells().iter().any(|cell| cell.separated))),
            ("dropped", Output::indices(fit.cells().iter().flat_map(|cell| cell.dropped.clone()))),
        ]));
    }
    Ok(Output::Record(vec![
        ("weights", Output::Doubles(weights)),
        ("probabilities", Output::Doubles(probabilities)),
        ("components", Output::Integers(components)),
        ("classes", Output::List(classes)),
    ]))
}

/// The adjustment fitted again under the `replicate` weights and these response `indicators`.
pub fn readjust(input: &Input, runtime: Runtime) -> Result<Output> {
    let Some(reweighting) = restore(input, runtime)? else { return Ok(Output::Null) };
    let (weights, indicators) = (input.doubles("replicate")?, input.doubles("indicators")?);
    reweighting.adjust(weights, indicators, runtime).map(Output::Doubles)
}
