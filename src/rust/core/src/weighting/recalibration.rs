//! Bringing replicate weights back to the totals that the design was calibrated to.

use super::calibration::{Calibration, Link};
use crate::numerics::linalg::{Points, add_scaled};
use crate::{Error, Result, Runtime};

const MOST_CYCLES: usize = 100;
const TOLERANCE: f64 = 1e-7;

#[derive(Debug)]
enum Variables {
    /// The post-stratum of each row, or its level in one margin of a raking.
    Groups(Vec<usize>),
    Columns(Points),
}

/// One set of calibration variables with its totals.
#[derive(Debug)]
pub struct Benchmark {
    variables: Variables,
    totals: Vec<f64>,
}

impl Benchmark {
    pub fn groups(group_of_row: Vec<usize>, weights: &[f64]) -> Self {
        Self::new(Variables::Groups(group_of_row), weights)
    }

    pub fn columns(columns: Points, weights: &[f64]) -> Self {
        Self::new(Variables::Columns(columns), weights)
    }

    fn new(variables: Variables, weights: &[f64]) -> Self {
        Self { totals: variables.totals(weights), variables }
    }

    fn factors(&self, weights: &[f64], runtime: Runtime) -> Result<Vec<f64>> {
        match &self.variables {
            Variables::Groups(groups) => {
                let found = self.variables.totals(weights);
                let ratio = |&group: &usize| self.totals[group] / found[group];
                let factors: Vec<f64> = groups.iter().map(ratio).collect();
                if factors.iter().all(|factor| factor.is_finite()) {
                    Ok(factors)
                } else {
                    Err(Error::NoCalibration)
                }
            }
            Variables::Columns(x) => {
                // All links agree to first order. Raking keeps the weights positive where it can.
                let problem = |link| Calibration {
                    variables: x,
                    instruments: x,
                    weights,
                    totals: &self.totals,
                    link,
                };
                let raked = problem(Link::Raking).solve(None, runtime);
                Ok(raked.or_else(|_| problem(Link::Linear).solve(None, runtime))?.factors)
            }
        }
    }
}

impl Variables {
    fn totals(&self, weights: &[f64]) -> Vec<f64> {
        match self {
            Self::Groups(groups) => {
                let mut totals = vec![0.0; groups.iter().max().map_or(0, |last| last + 1)];
                groups.iter().zip(weights).for_each(|(&group, weight)| totals[group] += weight);
                totals
            }
            Self::Columns(x) => {
                let mut totals = vec![0.0; x.dimension()];
                weights
                    .iter()
                    .enumerate()
                    .for_each(|(row, &weight)| add_scaled(&mut totals, weight, x.row(row)));
                totals
            }
        }
    }
}

/// Meets the benchmarks in turn until the weights settle. Like raking in the survey package, it
/// accepts what the last cycle gives.
pub fn recalibrate(weights: &mut [f64], benchmarks: &[Benchmark], runtime: Runtime) -> Result<()> {
    for _ in 0..if benchmarks.len() > 1 { MOST_CYCLES } else { 1 } {
        let mut change = 0.0_f64;
        for benchmark in benchmarks {
            let factors = benchmark.factors(weights, runtime)?;
            for (weight, factor) in weights.iter_mut().zip(factors).filter(|pair| *pair.0 != 0.0) {
                *weight *= factor;
                change = change.max((factor - 1.0).abs());
            }
        }
        if change < TOLERANCE {
            break;
        }
    }
    Ok(())
}
