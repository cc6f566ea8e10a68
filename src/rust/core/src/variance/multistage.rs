//! The textbook variance of totals under stratified multistage sampling.

use super::replicate_weights::Stage;
use crate::memory;
use crate::{Result, Runtime};
use nalgebra::DMatrix;
use ndarray::{ArrayView2, s};

/// The covariance matrix of the weighted totals of `columns`, which follow one another.
pub fn covariance(
    columns: &[f64],
    weights: &[f64],
    stages: &[Stage],
    runtime: Runtime,
) -> Result<DMatrix<f64>> {
    let count = columns.len() / weights.len();
    let mut covariance = DMatrix::zeros(count, count);
    for stage in stages {
        let length = stage.fractions.len() + stage.strata.len();
        let mut deviations = memory::filled(0.0, count * length);
        runtime.fill(&mut deviations, length, |offset, own| {
            write_deviations(stage, &columns[offset / length * weights.len()..], weights, own);
        })?;
        let matrix = ArrayView2::from_shape((count, length), &deviations)
            .expect("it was made in this shape");
        // Each block holds a matrix, so there are few of them.
        let parts = runtime.blocks(length, length.div_ceil(4).max(4096), |units| {
            let block = matrix.slice(s![.., units]);
            Ok(block.dot(&block.t()))
        })?;
        covariance += DMatrix::from_fn(count, count, |i, j| {
            parts.iter().map(|part| part[[i, j]]).sum::<f64>()
        });
    }
    Ok(covariance)
}

/// Each unit's total less its stratum's mean, scaled so that the squares add up to the variance;
/// then one entry for each stratum's units that a subsetted design lacks, whose totals are zero.
fn write_deviations(stage: &Stage, values: &[f64], weights: &[f64], output: &mut [f64]) {
    let (totals, absent) = output.split_at_mut(stage.fractions.len());
    stage
        .unit_of_row
        .iter()
        .zip(values)
        .zip(weights)
        .for_each(|((&unit, value), weight)| totals[unit] += weight * value);
    let parent_totals = stage.parent_sums(|_, units| totals[units].iter().sum());
    for ((stratum, units), absent) in stage.units().zip(absent) {
        let n = stratum.sampled as f64;
        let mean = if n > 1.0 {
            totals[units.clone()].iter().sum::<f64>() / n
        } else {
            stratum.pooling * parent_totals.get(stratum.parent).unwrap_or(&0.0)
        };
        let scale = f64::from(stratum.damping > 0.0) * stratum.reach * n / (n - 1.0).max(1.0);
        let root = |unit: usize| (scale * (1.0 - stage.fractions[unit])).sqrt();
        *absent = mean * root(units.start) * (n - stratum.present as f64).sqrt();
        units.for_each(|unit| totals[unit] = (totals[unit] - mean) * root(unit));
    }
}
