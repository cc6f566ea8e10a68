//! The logarithms of the weights, on which a neighbour method can match.
//!
//! Under an informative design, units with the same auxiliaries but other weights have other values.
//! Choosing by weight among k neighbours leaves a bias of order 1 / k, whereas a donor with the
//! recipient's own weight leaves none. These are the sample's weights, in replicates too.

use crate::imputation::donors::pick;
use crate::imputation::matching::Matcher;
use crate::imputation::space::{Distance, Space};
use crate::numerics::linalg::range;
use crate::plan::step::ClassData;
use crate::{Result, Runtime, Seed};
use rand::Rng;

/// Logarithms that differ by less do so through rounding.
const ROUNDING: f64 = 1e-8;
/// The most respondents among which a row without a weight draws one.
const MOST_LENDERS: usize = 64;

/// One for each of the class's rows, unless all respondents have the same weight. A negative weight
/// counts as the least of the respondents'.
pub fn log_weights(
    data: &ClassData,
    distance: Distance,
    seed: Seed,
    runtime: Runtime,
) -> Result<Option<Vec<f64>>> {
    let class = &data.class;
    let (least, greatest) = range(class.respondents.iter().map(|&row| class.weights[row]));
    if (greatest / least).ln() < ROUNDING {
        return Ok(None);
    }
    let mut weights: Vec<f64> = class.rows().iter().map(|&row| class.weights[row]).collect();
    borrow_weights(&mut weights, data, distance, seed, runtime)?;
    Ok(Some(weights.iter().map(|weight| (weight.max(least) / least).ln()).collect()))
}

/// A recipient of weight zero, such as a new row, could be any unit of the population. So it takes
/// the weight of a near respondent, drawn in proportion to weight.
fn borrow_weights(
    weights: &mut [f64],
    data: &ClassData,
    distance: Distance,
    seed: Seed,
    runtime: Runtime,
) -> Result<()> {
    let class = &data.class;
    let first = class.respondents.len();
    let borrowers: Vec<u32> =
        (0..).zip(&weights[first..]).filter(|pair| *pair.1 == 0.0).map(|pair| pair.0).collect();
    if borrowers.is_empty() {
        return Ok(());
    }
    let space = Space::new(data.terms, class, distance, runtime)?;
    let (matcher, respondents) =
        (Matcher { space, eligible: None }, Vec::from_iter(0..first as u32));
    // The donors are drawn from the first children of this seed.
    let seed = seed.child(usize::MAX).child(class.respondents[0]);
    let count = ((first as f64).sqrt().ceil() as usize).min(MOST_LENDERS);
    let found =
        matcher.finder(&respondents, borrowers, runtime)?.find(count, seed.child(0), runtime)?;
    let mut rng = seed.child(1).generator();
    for (place, &borrower) in found.seekers.iter().enumerate() {
        let lenders = || found.lists.of(place).iter().map(|&i| (i, weights[i as usize]));
        let total: f64 = lenders().map(|lender| lender.1).sum();
        let lender = pick(lenders(), total * rng.random::<f64>());
        weights[first + borrower as usize] = weights[lender as usize];
    }
    Ok(())
}
