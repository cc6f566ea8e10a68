//! Imputed rows that can carry much of an estimate's error, unseen by its variance: recipients
//! beyond the respondents' range, and heavy recipients of one unusual donor.

use crate::estimation::{File, Influence, terms_by_domain};
use crate::numerics::linalg::range;
use crate::record::Rows;
use crate::{Result, Runtime, record};
use std::collections::BTreeMap;

/// A donor is watched if its recipients in a domain weigh so many times as much as it does,
const HEAVY_RATIO: f64 = 10.0;
/// if what it passes on lies so many standard deviations from the mean of the domain's other rows,
const UNUSUAL_DEVIATIONS: f64 = 4.0;
/// and if the domain has so many rows. In a smaller one, any heavy row carries much.
const FEWEST_ROWS: f64 = 50.0;

record! {
    /// A step of an imputation.
    pub struct Watched<'a> {
        /// Its numeric auxiliaries.
        auxiliaries: Vec<&'a [f64]>,
        parts: Vec<WatchedClass<'a>>,
        /// Those that use what it imputed.
        estimates: Rows<'a>,
    }

    struct WatchedClass<'a> {
        respondents: Rows<'a>,
        recipients: Rows<'a>,
        /// The row of each recipient's donor, if it has just one.
        donors: Option<Rows<'a>>,
    }
}

/// Some recipients and what they add to an estimate, beyond what average rows would.
#[derive(Debug, Clone, Default)]
pub struct Exposure {
    pub amount: f64,
    /// Those that add most come first.
    pub rows: Vec<usize>,
    /// The row of their donor.
    pub donor: Option<usize>,
}

/// Each recipient beyond the respondents' range, with the share of its distance from their mean
/// that lies beyond it. Of several auxiliaries, the one with the largest share counts.
fn outlying(step: &Watched) -> BTreeMap<usize, f64> {
    let mut shares = BTreeMap::new();
    for (part, values) in
        step.parts.iter().flat_map(|p| step.auxiliaries.iter().map(move |v| (p, v)))
    {
        let known = || part.respondents.iter().map(|row| values[row]).filter(|own| !own.is_nan());
        let (low, high) = range(known());
        let mut mean = None;
        for row in part.recipients.iter().filter(|&row| values[row] < low || values[row] > high) {
            let mean = *mean.get_or_insert_with(|| known().sum::<f64>() / known().count() as f64);
            let share = (values[row] - high).max(low - values[row]) / (values[row] - mean).abs();
            let largest: &mut f64 = shares.entry(row).or_default();
            *largest = largest.max(share.min(1.0));
        }
    }
    shares
}

/// The donors that pass on far more than their own weight, each followed by its recipients.
fn heavy_donors(step: &Watched, weights: &[f64]) -> BTreeMap<usize, Vec<usize>> {
    let pairs = || {
        let parts = step.parts.iter().filter_map(|part| Some((part.donors?, part.recipients)));
        parts.flat_map(|(donors, recipients)| donors.iter().zip(recipients.iter()))
    };
    let (mut passed, mut heavy) = (vec![0.0; weights.len()], BTreeMap::<usize, Vec<usize>>::new());
    pairs().for_each(|(donor, row)| passed[donor] += weights[row]);
    for (donor, row) in pairs().filter(|&(i, _)| passed[i] >= HEAVY_RATIO * weights[i].abs()) {
        heavy.entry(donor).or_default().push(row);
    }
    heavy
}

/// An exposure from the amount of each of some rows.
fn exposure_of(mut amounts: Vec<(usize, f64)>, donor: Option<usize>) -> Exposure {
    amounts.sort_by(|a, b| b.1.abs().total_cmp(&a.1.abs()));
    let least = amounts.first().map_or(0.0, |largest| largest.1.abs() / 10.0);
    let rows = amounts.iter().filter(|own| own.1.abs() > least).map(|own| own.0).collect();
    Exposure { amount: amounts.iter().map(|own| own.1).sum(), rows, donor }
}

/// For each of the `influences`: its recipients beyond the range, and those of its heaviest donor.
pub fn exposures(
    steps: &[Watched],
    file: &File,
    influences: &[Influence],
    weights: &[f64],
    runtime: Runtime,
) -> Result<Vec<[Exposure; 2]>> {
    let watched = runtime.map(steps.len(), |index| {
        Ok((outlying(&steps[index]), heavy_donors(&steps[index], weights)))
    })?;
    if watched.iter().all(|(outlying, heavy)| outlying.is_empty() && heavy.is_empty()) {
        return Ok(vec![Default::default(); influences.len()]);
    }
    let mut steps_of = vec![Vec::new(); influences.len()];
    for (step, own) in steps.iter().zip(&watched) {
        step.estimates.iter().for_each(|estimate| steps_of[estimate].push(own));
    }
    let spreads = file.spreads(influences, weights, runtime)?;
    runtime.map(influences.len(), |index| {
        let spread = spreads[index];
        let deviation = |row: usize| {
            let mut own = terms_by_domain(&influences[index]);
            let terms = own.find(|own| own.0 == file.domain_of_row[row])?.1;
            Some((row, file.influence(terms, row)? - spread.mean))
        };
        let shares: BTreeMap<_, _> = steps_of[index].iter().flat_map(|own| &own.0).collect();
        let beyond = shares
            .into_iter()
            .filter_map(|(&row, share)| Some((row, share * weights[row] * deviation(row)?.1)));
        let of_donor = |(&donor, recipients): (&usize, &Vec<usize>)| {
            let own: Vec<(usize, f64)> = recipients.iter().filter_map(|&j| deviation(j)).collect();
            let weight: f64 = own.iter().map(|&(row, _)| weights[row]).sum();
            let squares: f64 = own.iter().map(|&(row, value)| weights[row] * value * value).sum();
            let usual = (spread.squares - squares) / (spread.weight - weight);
            let stands_out = weight >= HEAVY_RATIO * weights[donor].abs()
                && squares / weight > UNUSUAL_DEVIATIONS.powi(2) * usual;
            let amounts = own.into_iter().map(|(row, value)| (row, weights[row] * value));
            (stands_out && spread.rows >= FEWEST_ROWS)
                .then(|| exposure_of(amounts.collect(), Some(donor)))
        };
        let donors = steps_of[index].iter().flat_map(|own| &own.1).filter_map(of_donor);
        let heaviest = donors.max_by(|a, b| a.amount.abs().total_cmp(&b.amount.abs()));
        Ok([exposure_of(beyond.collect(), None), heaviest.unwrap_or_default()])
    })
}
