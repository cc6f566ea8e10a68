//! The Lagrange adjustment of a kernel pool's probabilities (Pettersson 2013).

use crate::numerics::linalg::{add_scaled, long_dot};
use nalgebra::{DMatrix, DVector};

/// No donor gets more than this after the adjustment, unless it had more before.
const PROBABILITY_CAP: f64 = 0.5;
const MOST_ROUNDS: usize = 8;
/// Relative to the bandwidth. It settles for less where the recipient lies outside its pool.
const RIDGE: f64 = 1e-6;

/// Buffers reused from one recipient to the next.
#[derive(Debug, Default)]
pub struct Adjustment {
    /// A column of ones, then one for each axis of the offsets, with an entry for each donor.
    columns: Vec<f64>,
    /// The probabilities before the adjustment, and zero for a donor that has reached a bound.
    free: Vec<f64>,
    is_free: Vec<bool>,
    /// A number for each donor.
    work: Vec<f64>,
}

impl Adjustment {
    /// Moves the probabilities as little as possible, in chi-square distance, towards a pool whose
    /// mean is the recipient. One that reaches a bound stays there. `offset(donor)` leads from the
    /// recipient to the donor. The result need not sum to one.
    pub fn balance<'a>(
        &mut self,
        probabilities: &mut [f64],
        offset: impl Fn(usize) -> &'a [f64],
        bandwidth: f64,
    ) {
        let count = probabilities.len();
        self.columns.clear();
        self.columns.resize(count * (offset(0).len() + 1), 1.0);
        for donor in 0..count {
            for (axis, &value) in offset(donor).iter().enumerate() {
                self.columns[(axis + 1) * count + donor] = value;
            }
        }
        probabilities.clone_into(&mut self.free);
        self.is_free.clear();
        self.is_free.resize(count, true);
        for _ in 0..MOST_ROUNDS {
            let Some(multipliers) = self.multipliers(probabilities, bandwidth) else { break };
            if self.apply(&multipliers, probabilities) {
                break;
            }
        }
    }

    fn multipliers(&mut self, probabilities: &[f64], bandwidth: f64) -> Option<DVector<f64>> {
        let columns = || self.columns.chunks_exact(probabilities.len());
        let size = columns().len();
        self.work.clear();
        let donors = self.is_free.iter().zip(&self.free).zip(probabilities);
        self.work
            .extend(donors.map(|((&is_free, &start), &now)| if is_free { start } else { now }));
        let mut gap = DVector::from_iterator(size, columns().map(|own| -long_dot(own, &self.work)));
        gap[0] += 1.0;
        let mut system = DMatrix::from_diagonal_element(size, size, RIDGE * bandwidth);
        system[(0, 0)] = 0.0;
        for (a, column) in columns().enumerate() {
            self.work.iter_mut().zip(column).zip(&self.free).for_each(|((to, x), p)| *to = p * x);
            for (b, other) in columns().take(a + 1).enumerate() {
                system[(a, b)] += long_dot(&self.work, other);
            }
        }
        system.cholesky()?.solve_mut(&mut gap);
        Some(gap)
    }

    /// Returns whether every donor that was free has stayed within its bounds.
    fn apply(&mut self, multipliers: &DVector<f64>, probabilities: &mut [f64]) -> bool {
        self.work.fill(0.0);
        for (column, &multiplier) in self.columns.chunks_exact(probabilities.len()).zip(multipliers)
        {
            add_scaled(&mut self.work, multiplier, column);
        }
        let mut is_settled = true;
        for (donor, probability) in probabilities.iter_mut().enumerate() {
            if self.is_free[donor] {
                let moved = self.free[donor] * (1.0 + self.work[donor]);
                *probability = moved.clamp(0.0, PROBABILITY_CAP.max(self.free[donor]));
                if moved != *probability {
                    (self.is_free[donor], self.free[donor], is_settled) = (false, 0.0, false);
                }
            }
        }
        is_settled
    }
}
