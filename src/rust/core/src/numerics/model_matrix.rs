//! The model matrix of an additive model, of which a linear model is the case without smooths.
//! The spline columns are never stored: each row is evaluated when it is needed.

use super::knots::MOST_KNOTS;
use super::linalg::{Points, add_scaled, dot, long_dot};
use super::spline::Spline;
use super::terms::{Term, dropped_terms, expand};
use super::whitening::standardise;
use crate::{Result, Runtime};
use multiversion::multiversion;
use nalgebra::{DMatrix, DVector};
use std::ops::Range;

/// Rows multiplied at once.
const PANEL_ROWS: usize = 128;

/// Rows in one task. Each task of a cross-product holds a matrix, so their number is limited.
fn task_rows(rows: usize) -> usize {
    (rows / 32).max(3 * PANEL_ROWS)
}

#[derive(Debug, Clone, Copy)]
pub struct Specification<'a> {
    pub terms: &'a [Term<'a>],
    /// For each term, the size of its spline basis; below three it stays linear. May be empty.
    pub basis_sizes: &'a [usize],
    pub intercept: bool,
}

#[derive(Debug)]
pub struct Smooth {
    pub term: usize,
    pub spline: Spline,
    pub columns: Range<usize>,
    places: Vec<(u32, f64)>,
}

/// The columns are the intercept, the standardised linear ones, and those of each smooth.
#[derive(Debug)]
pub struct ModelMatrix {
    intercept: usize,
    linear: Points,
    /// For each linear column, its term and what it was multiplied by.
    sources: Vec<(usize, f64)>,
    pub smooths: Vec<Smooth>,
    /// Terms that are constant or collinear among the fitted rows.
    pub dropped: Vec<usize>,
    /// The model is fitted to this many rows at the start, and predicts the others.
    pub fitted: usize,
}

impl ModelMatrix {
    pub fn new(
        specification: Specification,
        rows: &[usize],
        fitted: usize,
        runtime: Runtime,
    ) -> Result<Self> {
        let Specification { terms, basis_sizes, intercept } = specification;
        let expansion = expand(terms, rows, runtime)?;
        let standard = standardise(expansion.points, fitted, intercept);
        let kept = &standard.factor.kept;
        let dropped = dropped_terms(terms.len(), &expansion.term_of_column, kept);
        let sources =
            kept.iter().map(|&c| (expansion.term_of_column[c], standard.scales[c])).collect();
        let curved: Vec<(usize, &[f64])> = (0..basis_sizes.len())
            .filter(|term| basis_sizes[*term] >= 3 && !dropped.contains(term))
            .filter_map(|term| {
                if let Term::Numeric(values) = terms[term] { Some((term, values)) } else { None }
            })
            .collect();
        let mut next = usize::from(intercept) + kept.len();
        // GCV is unreliable when the model can nearly interpolate, so a third of the rows stay spare.
        let room = (2 * fitted / 3).saturating_sub(next);
        let wanted = |cap: usize| {
            curved.iter().map(|&(term, _)| basis_sizes[term].min(cap) - 2).sum::<usize>()
        };
        let cap = (3..=basis_sizes.iter().copied().max().unwrap_or(0))
            .rev()
            .find(|&cap| wanted(cap) <= room);
        let built = runtime.map(curved.len(), |index| {
            let (term, values) = curved[index];
            let size = basis_sizes[term].min(cap.unwrap_or(0));
            let spline = (size >= 3)
                .then(|| Spline::new(rows[..fitted].iter().map(|&r| values[r]).collect(), size));
            Ok(spline.flatten().map(|spline| {
                let places = rows.iter().map(|&row| spline.locate(values[row])).collect();
                Smooth { term, spline, columns: 0..0, places }
            }))
        })?;
        let mut smooths: Vec<Smooth> = built.into_iter().flatten().collect();
        for smooth in &mut smooths {
            smooth.columns = next..next + smooth.spline.columns();
            next = smooth.columns.end;
        }
        Ok(Self {
            intercept: usize::from(intercept),
            linear: standard.points,
            sources,
            smooths,
            dropped,
            fitted,
        })
    }

    /// An intercept and straight lines.
    pub fn linear(terms: &[Term], rows: &[usize], fitted: usize, runtime: Runtime) -> Result<Self> {
        Self::new(Specification { terms, basis_sizes: &[], intercept: true }, rows, fitted, runtime)
    }

    pub fn dense(&self) -> Points {
        let mut points = Points::zeros(self.rows(), self.columns());
        (0..self.rows()).for_each(|row| self.row(row, points.row_mut(row)));
        points
    }

    /// A population's size and totals of numeric `terms` as totals of these centred and scaled
    /// columns. `first_row` is where in the terms the matrix starts.
    pub fn standardised_totals(
        &self,
        terms: &[Term],
        first_row: usize,
        totals: &[f64],
    ) -> DVector<f64> {
        let mut result = self.combine(std::iter::once((0, totals[0])));
        for (term, source) in terms.iter().enumerate() {
            if let (Term::Numeric(values), Some((column, scale))) =
                (source, self.linear_columns(term).next())
            {
                result[column] += scale * (totals[term + 1] - totals[0] * values[first_row]);
            }
        }
        result
    }

    pub fn rows(&self) -> usize {
        self.linear.count()
    }

    pub fn has_intercept(&self) -> bool {
        self.intercept == 1
    }

    pub fn unpenalised(&self) -> usize {
        self.intercept + self.linear.dimension()
    }

    pub fn columns(&self) -> usize {
        self.smooths.last().map_or(self.unpenalised(), |smooth| smooth.columns.end)
    }

    /// The linear columns of a term, each with what it was multiplied by.
    pub fn linear_columns(&self, term: usize) -> impl Iterator<Item = (usize, f64)> + '_ {
        let columns = self.sources.iter().zip(self.intercept..);
        columns
            .filter(move |(source, _)| source.0 == term)
            .map(|(source, column)| (column, source.1))
    }

    #[inline(always)]
    pub fn row(&self, row: usize, output: &mut [f64]) {
        if self.has_intercept() {
            output[0] = 1.0;
        }
        output[self.intercept..]
            .iter_mut()
            .zip(self.linear.row(row))
            .for_each(|(out, x)| *out = *x);
        for smooth in &self.smooths {
            smooth.spline.evaluate(smooth.places[row], 1.0, &mut output[smooth.columns.clone()]);
        }
    }

    /// The weighted cross-products of the columns and, last, the response, over the fitted rows.
    /// `observation` gives a row's weight, which may be negative, and its response.
    pub fn cross_products(
        &self,
        observation: impl Fn(usize) -> (f64, f64) + Sync,
        runtime: Runtime,
    ) -> Result<DMatrix<f64>> {
        let width = self.columns() + 1;
        let parts = runtime.blocks(self.fitted, task_rows(self.fitted), |rows| {
            let mut total = DMatrix::zeros(width, width);
            let mut panel = Points::zeros(PANEL_ROWS, width);
            let mut flush = |sign: f64, waiting: &mut Vec<(usize, f64, f64)>| {
                write_panel(self, waiting, &mut panel);
                total += panel.head_gram(waiting.len()) * sign;
                waiting.clear();
                runtime.check()
            };
            let mut lists = [1.0, -1.0].map(|sign| (sign, Vec::new()));
            for row in rows {
                let (weight, response) = observation(row);
                let (sign, waiting) = &mut lists[usize::from(weight < 0.0)];
                if weight != 0.0 {
                    waiting.push((row, weight.abs().sqrt(), response));
                }
                if waiting.len() == PANEL_ROWS {
                    flush(*sign, waiting)?;
                }
            }
            for (sign, waiting) in lists.iter_mut().filter(|list| !list.1.is_empty()) {
                flush(*sign, waiting)?;
            }
            Ok(total)
        })?;
        Ok(parts.into_iter().fold(DMatrix::zeros(width, width), |sum, part| sum + part))
    }

    /// X `coefficients` on the given rows.
    pub fn times(
        &self,
        coefficients: &[f64],
        rows: Range<usize>,
        runtime: Runtime,
    ) -> Result<Vec<f64>> {
        let mut output = vec![0.0; rows.len()];
        // With more rows than pieces, it pays to add up each smooth's columns first.
        let sum = |smooth: &Smooth| smooth.spline.combined(&coefficients[smooth.columns.clone()]);
        let sums = (rows.len() > MOST_KNOTS.min(self.fitted))
            .then(|| self.smooths.iter().map(sum).collect::<Vec<_>>());
        runtime.fill(&mut output, task_rows(rows.len()), |offset, chunk| {
            let mut buffer = vec![0.0; self.columns()];
            for (value, row) in chunk.iter_mut().zip(rows.start + offset..) {
                let Some(sums) = &sums else {
                    self.row(row, &mut buffer);
                    *value = long_dot(&buffer, coefficients);
                    continue;
                };
                *value = coefficients[..self.intercept].iter().sum::<f64>()
                    + dot(self.linear.row(row), &coefficients[self.intercept..]);
                for (cubics, smooth) in sums.iter().zip(&self.smooths) {
                    let (piece, t) = smooth.places[row];
                    let [c0, c1, c2, c3] = cubics[piece as usize];
                    *value += c0 + t * (c1 + t * (c2 + t * c3));
                }
            }
        })?;
        Ok(output)
    }

    /// The sum of the given rows, each times its factor.
    pub fn combine(&self, rows: impl Iterator<Item = (usize, f64)>) -> DVector<f64> {
        let (mut sum, mut buffer) = (DVector::zeros(self.columns()), vec![0.0; self.columns()]);
        for (row, factor) in rows {
            self.row(row, &mut buffer);
            add_scaled(sum.as_mut_slice(), factor, &buffer);
        }
        sum
    }
}

/// Writes each row with its response, times its factor. Taking one smooth at a time lets the reads
/// of its scattered pieces overlap.
#[multiversion(targets("x86_64+avx2"))]
fn write_panel(matrix: &ModelMatrix, rows: &[(usize, f64, f64)], panel: &mut Points) {
    let width = panel.dimension();
    for (values, &(row, factor, response)) in panel.values_mut().chunks_exact_mut(width).zip(rows) {
        values[0] = factor;
        values[width - 1] = factor * response;
        let linear = values[matrix.intercept..].iter_mut().zip(matrix.linear.row(row));
        linear.for_each(|(value, x)| *value = factor * x);
    }
    for smooth in &matrix.smooths {
        for (values, &(row, factor, _)) in panel.values_mut().chunks_exact_mut(width).zip(rows) {
            smooth.spline.evaluate(smooth.places[row], factor, &mut values[smooth.columns.clone()]);
        }
    }
}
