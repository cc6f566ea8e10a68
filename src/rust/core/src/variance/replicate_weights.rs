//! Bootstrap weights for stratified multistage designs.

use crate::{Generator, Seed};
use rand::Rng;

/// One stage of a design. Its units are numbered stratum after stratum.
#[derive(Debug, Clone)]
pub struct Stage {
    pub unit_of_row: Vec<usize>,
    pub strata: Vec<Stratum>,
    /// Each unit's sampling fraction; zero for sampling with replacement.
    pub fractions: Vec<f64>,
}

#[derive(Debug, Clone, Copy)]
pub struct Stratum {
    /// Units in the file. A subsetted design holds fewer than were sampled.
    pub present: usize,
    pub sampled: usize,
    /// Scales this stratum's deviations, so that a later stage adds only the variance that the
    /// finite population corrections above it took away (Beaumont and Émond 2022).
    pub damping: f64,
}

#[derive(Debug)]
pub enum ReplicateWeights<'a> {
    Resampled(Vec<Stage>),
    /// One replicate after another.
    Given(&'a [f64]),
}

impl ReplicateWeights<'_> {
    pub fn replicate(&self, index: usize, weights: &[f64], seed: Seed) -> Vec<f64> {
        let stages = match self {
            Self::Given(matrix) => {
                return matrix[index * weights.len()..][..weights.len()].to_vec();
            }
            Self::Resampled(stages) => stages,
        };
        let (mut replicate, mut rng) = (weights.to_vec(), seed.generator());
        for stage in stages {
            let multipliers = stage.multipliers(&mut rng);
            replicate
                .iter_mut()
                .zip(&stage.unit_of_row)
                .for_each(|(w, &unit)| *w *= multipliers[unit]);
        }
        replicate
    }
}

impl Stage {
    /// For each unit, a multiplier with mean one and variance 1 - f.
    fn multipliers(&self, rng: &mut Generator) -> Vec<f64> {
        let mut multipliers = vec![0.0; self.fractions.len()];
        let mut start = 0;
        for stratum in &self.strata {
            let units = start..start + stratum.present;
            start = units.end;
            let (fractions, own) = (&self.fractions[units.clone()], &mut multipliers[units]);
            if stratum.damping == 0.0 || fractions.iter().all(|&fraction| fraction >= 1.0) {
                own.fill(1.0);
                continue;
            }
            if stratum.sampled == 1 {
                // A lonely unit varies about zero, as with survey.lonely.psu = "adjust".
                own[0] = 1.0 + (1.0 - fractions[0]).sqrt() * if rng.random() { 1.0 } else { -1.0 };
            } else {
                rao_wu(own, stratum.sampled, fractions, rng);
            }
            own.iter_mut().for_each(|m| *m = 1.0 + stratum.damping * (*m - 1.0));
        }
        multipliers
    }
}

/// Rao, Wu and Yue (1992): n - 1 draws with replacement, rescaled by the root of 1 - f.
fn rao_wu(multipliers: &mut [f64], sampled: usize, fractions: &[f64], rng: &mut Generator) {
    for _ in 1..sampled {
        if let Some(count) = multipliers.get_mut(rng.random_range(0..sampled as u32) as usize) {
            *count += 1.0;
        }
    }
    let inflation = sampled as f64 / (sampled - 1) as f64;
    for (value, fraction) in multipliers.iter_mut().zip(fractions) {
        *value = (1.0 - fraction).sqrt() * (*value * inflation - 1.0);
    }
    // Unequal fractions would let the sample size vary; recentring holds it.
    let unequal = multipliers.len() == sampled && fractions.iter().any(|&f| f != fractions[0]);
    let drift = if unequal { multipliers.iter().sum::<f64>() / sampled as f64 } else { 0.0 };
    multipliers.iter_mut().for_each(|value| *value = (1.0 + *value - drift).max(0.0));
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The bootstrap variance of a total over the textbook one, for one stratum.
    fn variance_ratio(present: usize, sampled: usize, fraction: f64) -> f64 {
        let y: Vec<f64> =
            (0..sampled).map(|i| if i < present { (i * i) as f64 + 1.0 } else { 0.0 }).collect();
        let weights = ReplicateWeights::Resampled(vec![Stage {
            unit_of_row: (0..present).collect(),
            strata: vec![Stratum { present, sampled, damping: 1.0 }],
            fractions: vec![fraction; present],
        }]);
        let (n, total) = (sampled as f64, y.iter().sum::<f64>());
        let deviation =
            |b| weights.replicate(b, &y[..present], Seed(5).child(b)).iter().sum::<f64>() - total;
        let variance = (0..100_000).map(|b| deviation(b).powi(2)).sum::<f64>() / 1e5;
        let squares: f64 = y.iter().map(|y| (y - total / n).powi(2)).sum();
        variance / ((1.0 - fraction) * n / (n - 1.0) * squares)
    }

    #[test]
    fn the_variance_of_a_total_is_the_textbook_one() {
        for (present, sampled, fraction) in
            [(2, 2, 0.0), (2, 2, 0.3), (9, 9, 0.2), (9, 9, 0.71), (4, 12, 0.4)]
        {
            let ratio = variance_ratio(present, sampled, fraction);
            assert!((ratio - 1.0).abs() < 0.025, "{present} of {sampled}, f = {fraction}: {ratio}");
        }
    }
}
