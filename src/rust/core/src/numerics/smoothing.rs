//! Choosing one smoothing parameter for each smooth, from cross-products alone.
//!
//! Newton's method finds a minimum of the criterion over the log smoothing parameters. The
//! criterion often has several, so each parameter is then scanned over its whole range, and the
//! search resumes from any better point.
//!
//! With penalties L, B = L^1/2 (G + L)^-1 L^1/2 and g = L^1/2 beta, the penalised columns use
//! p - tr B degrees of freedom and leave a residual sum of squares of y'y - beta'b - g'g.

use crate::{Result, Runtime};
use nalgebra::{DMatrix, DVector};
use std::ops::Range;

const MOST_STEPS: usize = 100;
const LONGEST_STEP: f64 = 4.0;
const SCAN_STEP: f64 = 0.5;
/// Gradients and gains are in degrees of freedom, roughly. Smaller ones are not pursued.
const TOLERANCE: f64 = 5e-4;
const WARM_TOLERANCE: f64 = 0.02;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Criterion {
    /// Generalized cross-validation, for an unknown error variance.
    Gcv,
    /// The unbiased risk estimator, for an error variance of one.
    Ubre,
}

/// A penalised least-squares problem from which the unpenalised columns have been projected out.
/// The weights sum to the number of observations.
#[derive(Debug)]
pub struct Smoothing {
    pub gram: DMatrix<f64>,
    pub right: DVector<f64>,
    pub squares: f64,
    pub observations: f64,
    /// Degrees of freedom of the unpenalised columns.
    pub fixed: f64,
    /// The columns of each smooth, and the penalty of each column before its smoothing parameter.
    pub blocks: Vec<Range<usize>>,
    pub penalties: DVector<f64>,
    pub criterion: Criterion,
}

#[derive(Debug, Clone)]
pub struct Solution {
    pub log_parameters: DVector<f64>,
    pub penalties: DVector<f64>,
    /// B and g.
    pub shrinkage: DMatrix<f64>,
    scaled: DVector<f64>,
    pub residual_squares: f64,
    pub degrees_of_freedom: f64,
    value: f64,
}

impl Smoothing {
    /// From `start`, only the nearest minimum is sought, and less exactly.
    pub fn solve(
        &self,
        start: Option<&DVector<f64>>,
        runtime: Runtime,
    ) -> Result<Option<Solution>> {
        let middle = |block: &Range<usize>| {
            let logs = block.clone().map(|column| self.penalties[column].ln());
            self.observations.ln() - logs.sum::<f64>() / block.len() as f64
        };
        let cold = DVector::from_iterator(self.blocks.len(), self.blocks.iter().map(middle));
        let first =
            start.and_then(|start| self.evaluate(start.clone())).or_else(|| self.evaluate(cold));
        let Some(first) = first else { return Ok(None) };
        if start.is_some() {
            return self.descend(first, WARM_TOLERANCE, runtime).map(Some);
        }
        let mut best = self.descend(first, TOLERANCE, runtime)?;
        for _ in 0..4 * self.blocks.len() {
            let Some(better) = (0..self.blocks.len()).find_map(|block| self.scan(&best, block))
            else {
                break;
            };
            best = self.descend(better, TOLERANCE, runtime)?;
        }
        Ok(Some(best))
    }

    /// From no smoothing at all to a straight line.
    fn bounds(&self, block: usize) -> (f64, f64) {
        let penalties = self.penalties.rows_range(self.blocks[block].clone());
        ((1e-6 / penalties.max()).ln(), (1e6 * self.observations / penalties.min()).ln())
    }

    /// The criterion on the scale of minus the log-likelihood: n/2 log GCV, or n/2 UBRE.
    fn criterion(&self, residual_squares: f64, degrees_of_freedom: f64) -> f64 {
        let n = self.observations;
        match self.criterion {
            Criterion::Ubre => 0.5 * residual_squares + degrees_of_freedom,
            Criterion::Gcv => {
                0.5 * n * self.floored(residual_squares).ln()
                    - n * (n - degrees_of_freedom).max(1e-6).ln()
            }
        }
    }

    /// An exact fit leaves only rounding error, of either sign.
    fn floored(&self, residual_squares: f64) -> f64 {
        residual_squares.max(1e-13 * self.squares).max(1e-22 * self.observations)
    }

    fn evaluate(&self, mut log_parameters: DVector<f64>) -> Option<Solution> {
        let mut penalties = self.penalties.clone();
        for (index, block) in self.blocks.iter().enumerate() {
            let (lowest, highest) = self.bounds(index);
            log_parameters[index] = log_parameters[index].clamp(lowest, highest);
            penalties.rows_range_mut(block.clone()).scale_mut(log_parameters[index].exp());
        }
        let roots = penalties.map(|penalty| 1.0 / penalty.sqrt());
        let system =
            self.gram.map_with_location(|i, j, v| v * roots[i] * roots[j] + f64::from(i == j));
        let (factor, right) = (system.cholesky()?, self.right.component_mul(&roots));
        let (scaled, shrinkage) =
            (factor.solve(&right), super::linalg::inverse_from_factor(factor.l_dirty()));
        let residual_squares = self.squares - scaled.dot(&right) - scaled.norm_squared();
        let degrees_of_freedom = self.fixed + penalties.len() as f64 - shrinkage.trace();
        let value = self.criterion(residual_squares, degrees_of_freedom);
        let solution = Solution {
            log_parameters,
            penalties,
            shrinkage,
            scaled,
            residual_squares,
            degrees_of_freedom,
            value,
        };
        value.is_finite().then_some(solution)
    }

    fn descend(&self, mut current: Solution, tolerance: f64, runtime: Runtime) -> Result<Solution> {
        for _ in 0..MOST_STEPS {
            runtime.check()?;
            let (gradient, hessian) = self.derivatives(&current);
            let movable = |&block: &usize| {
                let ((lowest, highest), at) = (self.bounds(block), current.log_parameters[block]);
                (gradient[block] > 0.1 * tolerance && at > lowest)
                    || (gradient[block] < -0.1 * tolerance && at < highest)
            };
            let free: Vec<usize> = (0..self.blocks.len()).filter(movable).collect();
            if free.iter().all(|&block| gradient[block].abs() < tolerance) {
                break;
            }
            let step = newton_step(
                gradient.select_rows(&free),
                hessian.select_rows(&free).select_columns(&free),
            );
            let attempt = |halvings: i32| {
                let mut trial = current.log_parameters.clone();
                free.iter()
                    .zip(&step)
                    .for_each(|(&block, step)| trial[block] += step / 2_f64.powi(halvings));
                self.evaluate(trial).filter(|trial| trial.value < current.value)
            };
            let Some(better) = (0..8).find_map(attempt) else { break };
            current = better;
        }
        Ok(current)
    }

    /// The gradient and Hessian of the criterion in the log smoothing parameters.
    fn derivatives(&self, at: &Solution) -> (DVector<f64>, DMatrix<f64>) {
        let (b, g, count) = (&at.shrinkage, &at.scaled, self.blocks.len());
        let range = |j: usize| self.blocks[j].clone();
        let (square, h) = (b * b, b * g);
        let parts: Vec<DVector<f64>> =
            (0..count).map(|j| b.columns_range(range(j)) * g.rows_range(range(j))).collect();
        let within = |j: usize, x: &DVector<f64>, y: &DVector<f64>| {
            x.rows_range(range(j)).dot(&y.rows_range(range(j)))
        };
        let rss = DVector::from_fn(count, |j, _| 2.0 * within(j, &h, g));
        let edf = DVector::from_fn(count, |j, _| {
            range(j).map(|i| square[(i, i)] - b[(i, i)]).sum::<f64>()
        });
        let rss2 = DMatrix::from_diagonal(&rss)
            + DMatrix::from_fn(count, count, |j, k| {
                let mixed = within(k, &h, &parts[j]) + within(j, &h, &parts[k]);
                2.0 * (within(j, &parts[k], g) - mixed - parts[j].dot(&parts[k]))
            });
        let edf2 = DMatrix::from_diagonal(&edf)
            + DMatrix::from_fn(count, count, |j, k| {
                let block = b.view_range(range(j), range(k));
                2.0 * (block.norm_squared() - block.dot(&square.view_range(range(j), range(k))))
            });
        if self.criterion == Criterion::Ubre {
            return (rss * 0.5 + edf, rss2 * 0.5 + edf2);
        }
        let (n, squares) = (self.observations, self.floored(at.residual_squares));
        let spare = (n - at.degrees_of_freedom).max(1e-6);
        let hessian = (rss2 - &rss * rss.transpose() / squares) * (0.5 * n / squares)
            + (edf2 + &edf * edf.transpose() / spare) * (n / spare);
        (rss * (0.5 * n / squares) + edf * (n / spare), hessian)
    }

    /// A better solution that differs in one parameter, if there is one. Woodbury's identity gives
    /// the criterion along that parameter without another factorisation.
    fn scan(&self, at: &Solution, block: usize) -> Option<Solution> {
        let (range, (lowest, highest)) = (self.blocks[block].clone(), self.bounds(block));
        let eigen =
            at.shrinkage.view_range(range.clone(), range.clone()).into_owned().symmetric_eigen();
        let directions = at.shrinkage.columns_range(range.clone()) * &eigen.eigenvectors;
        let own = eigen.eigenvectors.tr_mul(&at.scaled.rows_range(range));
        let lengths =
            DVector::from_iterator(own.len(), directions.column_iter().map(|c| c.norm_squared()));
        let criterion = |log_parameter: f64| {
            let extra = (log_parameter - at.log_parameters[block]).exp_m1();
            let damping = eigen.eigenvalues.map(|mu| 1.0 / (1.0 + extra * mu));
            let kept = own.component_mul(&damping);
            let penalty = (&at.scaled - &directions * &kept * extra).norm_squared()
                + extra * kept.norm_squared();
            let squares =
                at.residual_squares + at.scaled.norm_squared() + extra * kept.dot(&own) - penalty;
            self.criterion(
                squares,
                at.degrees_of_freedom + extra * damping.dot(&(&lengths - &eigen.eigenvalues)),
            )
        };
        // Far from the current value the identity loses its digits, so the range is limited.
        let grid = (-50..=50).map(|i| at.log_parameters[block] + f64::from(i) * SCAN_STEP);
        let candidates = grid.filter(|v| (lowest..=highest).contains(v)).map(|v| (criterion(v), v));
        let gains = |value: f64| value < at.value - TOLERANCE;
        let best =
            candidates.filter(|candidate| gains(candidate.0)).min_by(|a, b| a.0.total_cmp(&b.0))?;
        let mut trial = at.log_parameters.clone();
        trial[block] = best.1;
        self.evaluate(trial).filter(|trial| gains(trial.value))
    }
}

/// Newton's step with the curvature made positive and the length capped.
fn newton_step(gradient: DVector<f64>, hessian: DMatrix<f64>) -> DVector<f64> {
    let eigen = hessian.symmetric_eigen();
    let along = eigen.eigenvectors.tr_mul(&gradient);
    let lengths = along.zip_map(&eigen.eigenvalues, |slope, curvature| {
        (-slope / curvature.abs().max(1e-12)).clamp(-LONGEST_STEP, LONGEST_STEP)
    });
    eigen.eigenvectors * lengths
}

#[cfg(test)]
mod tests {
    use super::*;

    fn problem(criterion: Criterion) -> Smoothing {
        let x = DMatrix::from_fn(40, 6, |i, j| ((i * i * (j + 1) + j) as f64).sin());
        let y = DVector::from_fn(40, |i, _| x[(i, 0)] + 0.5 * x[(i, 4)] + (i as f64 * 2.3).cos());
        Smoothing {
            gram: x.tr_mul(&x),
            right: x.tr_mul(&y),
            squares: y.norm_squared(),
            observations: 40.0,
            fixed: 1.0,
            blocks: vec![0..3, 3..6],
            penalties: DVector::from_vec(vec![1.0, 5.0, 20.0, 8.0, 1.0, 3.0]),
            criterion,
        }
    }

    #[test]
    fn derivatives_match_differences() {
        for problem in [Criterion::Gcv, Criterion::Ubre].map(problem) {
            let at = |a: f64, b: f64| problem.evaluate(DVector::from_vec(vec![a, b])).unwrap();
            let (gradient, hessian) = problem.derivatives(&at(1.0, 2.0));
            let (up, down) = (at(1.0, 2.0001), at(1.0, 1.9999));
            assert!(((up.value - down.value) / 2e-4 - gradient[1]).abs() < 1e-6);
            let change = (problem.derivatives(&up).0 - problem.derivatives(&down).0) / 2e-4;
            assert!((change - hessian.column(1)).norm() < 1e-6);
        }
    }

    #[test]
    fn a_scan_leaves_a_plateau_for_the_best_point_of_its_grid() {
        let problem = problem(Criterion::Gcv);
        let at = |a: f64| problem.evaluate(DVector::from_vec(vec![a, 2.0])).unwrap();
        let best = (-20..30).map(|i| at(f64::from(i) / 2.0).value).fold(f64::INFINITY, f64::min);
        assert!((problem.scan(&at(16.0), 0).unwrap().value - best).abs() < 1e-9);
    }
}
