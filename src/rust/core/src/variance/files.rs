//! Replicates as whole files, for statistics that are not functions of totals.
//!
//! The expectation of such a statistic over a random imputation is not available. Each replicate is
//! therefore imputed twice: the covariance of the two results is the variance of that expectation.

use super::study::{Source, Study, failure_as_value};
use crate::imputation::{Draw, Imputer, ObservedValues, OutcomeModel};
use crate::{Result, Runtime, Seed};
use rand::Rng;
use std::ops::Range;

/// For each variable, its imputed values, one imputer's after another's.
pub type Filling = Vec<Vec<f64>>;

#[derive(Debug)]
pub struct ReplicateFiles {
    /// The design weights if absent.
    pub weights: Option<Vec<f64>>,
    /// Those that take a reweighting as fixed, if they differ.
    pub naive_weights: Option<Vec<f64>>,
    /// Those for the imputers, if they differ.
    pub fitting_weights: Option<Vec<f64>>,
    /// One imputation, or two independent ones.
    pub imputed: Vec<Filling>,
    /// In a nonresponse replicate, two guesses at the true values. Half the squared difference of
    /// the statistic between them estimates the recipients' share of V2.
    pub unseen: Vec<Filling>,
}

struct Truth<'a> {
    model: Box<dyn OutcomeModel + 'a>,
    observed: Vec<ObservedValues>,
}

pub fn replicate_files(
    study: &Study,
    variables: usize,
    replicates: Range<usize>,
    runtime: Runtime,
) -> Result<Vec<Result<ReplicateFiles>>> {
    let needs_truth =
        replicates.clone().any(|index| study.replicates.source(index) == Source::Nonresponse);
    let truths = runtime.map(if needs_truth { study.imputers.len() } else { 0 }, |index| {
        let (imputer, class) = (study.imputers[index], study.imputers[index].class());
        let observed =
            (0..class.targets.len()).map(|target| ObservedValues::new(class, target)).collect();
        Ok(Truth { model: imputer.outcome_model(study.model_seed(index), runtime)?, observed })
    })?;
    runtime.track(replicates.len(), |offset, runtime| {
        failure_as_value(one_replicate(
            study,
            variables,
            &truths,
            replicates.start + offset,
            runtime,
        ))
    })
}

fn one_replicate(
    study: &Study,
    variables: usize,
    truths: &[Truth],
    replicate: usize,
    runtime: Runtime,
) -> Result<ReplicateFiles> {
    let (source, weights) =
        (study.replicates.source(replicate), study.weights_of(replicate, runtime)?);
    let is_random = |(imputer, &drawn): (&&dyn Imputer, &bool)| drawn || imputer.is_random();
    let twice =
        source != Source::Imputation && study.imputers.iter().zip(&study.drawn).any(is_random);
    let mut imputed = vec![vec![Vec::new(); variables]; 1 + usize::from(twice)];
    let mut unseen =
        vec![vec![Vec::new(); variables]; if source == Source::Nonresponse { 2 } else { 0 }];
    for (index, &imputer) in study.imputers.iter().enumerate() {
        // An imputer whose draw is no source of variance repeats the same one.
        let varies = source != Source::Imputation || study.drawn[index];
        let seed = study.imputer_seed(index, if varies { replicate } else { 0 });
        let append = |filling: &mut Filling, draw: Draw| {
            imputer
                .class()
                .targets
                .iter()
                .zip(draw)
                .for_each(|(target, values)| filling[target.variable].extend(values));
        };
        let fit = weights.fit(imputer, seed.child(0), runtime)?;
        for (draw, filling) in imputed.iter_mut().enumerate() {
            append(filling, fit.draw(seed.child(1 + draw), runtime)?);
        }
        if source == Source::Nonresponse {
            let fractions = imputer.class().recipients.iter().map(|&row| study.item_fractions[row]);
            unseen
                .iter_mut()
                .zip(truths[index].guesses(fractions, seed.child(3)))
                .for_each(|(f, d)| append(f, d));
        }
    }
    Ok(ReplicateFiles {
        weights: weights.estimation,
        naive_weights: weights.unadjusted,
        fitting_weights: weights.fitting,
        imputed,
        unseen,
    })
}

impl Truth<'_> {
    /// Observed values only, which any statistic can take. The two guesses differ for a recipient
    /// with a probability equal to its sampling fraction.
    fn guesses(&self, fractions: impl Iterator<Item = f64>, seed: Seed) -> [Draw; 2] {
        let mut rng = seed.generator();
        let [mut first, mut second] = self.model.plausible_pair(&mut rng);
        for (recipient, fraction) in fractions.enumerate() {
            let differs = rng.random::<f64>() < fraction;
            for ((a, b), observed) in first.iter_mut().zip(&mut second).zip(&self.observed) {
                a[recipient] = observed.nearest(a[recipient]);
                b[recipient] = if differs { observed.nearest(b[recipient]) } else { a[recipient] };
            }
        }
        [first, second]
    }
}
