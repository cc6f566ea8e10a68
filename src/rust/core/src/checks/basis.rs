//! Auxiliaries as the columns of a working model, in which a number enters as a broken line.

use super::thinned;
use crate::numerics::linalg::{Points, RankedCholesky, dot, range};
use crate::numerics::terms::Term;
use nalgebra::DMatrix;

/// The rows that a fit needs for each column before its lines may bend.
const ROWS_PER_COLUMN: usize = 15;
/// A wider model would be slow.
const MOST_BENT_COLUMNS: usize = 150;
/// A residual is not inflated by more than this leverage would have it.
pub const MOST_LEVERAGE: f64 = 0.9;
/// The values from which knots are chosen.
const KNOT_SAMPLE: usize = 200;

enum Piece<'a> {
    /// The value, and how far it exceeds each knot.
    Line { values: &'a [f64], knots: Vec<f64> },
    /// An indicator for each level that has a place.
    Levels { codes: &'a [i32], places: Vec<Option<usize>>, width: usize },
}

impl<'a> Piece<'a> {
    fn new(term: &Term<'a>, rows: &[usize], bends: bool) -> Self {
        match *term {
            Term::Numeric(values) if bends => {
                let some = thinned(rows, KNOT_SAMPLE).into_iter().map(|row| values[row]);
                Self::Line { values, knots: tertiles(some.collect()) }
            }
            Term::Numeric(values) => Self::Line { values, knots: Vec::new() },
            Term::Factor { codes, levels } => {
                let (mut places, mut width) = (vec![None; levels + 1], 0);
                for code in rows.iter().map(|&row| codes[row] as usize) {
                    if places[code].is_none() {
                        (places[code], width) = (Some(width), width + 1);
                    }
                }
                Self::Levels { codes, places, width }
            }
        }
    }

    fn width(&self) -> usize {
        match self {
            Self::Line { knots, .. } => 1 + knots.len(),
            Self::Levels { width, .. } => *width,
        }
    }

    /// Visits the columns that are not zero in a row, with their values.
    #[inline]
    fn visit(&self, row: usize, mut visitor: impl FnMut(usize, f64)) {
        match self {
            Self::Line { values, knots } => {
                visitor(0, values[row]);
                for (column, knot) in (1..).zip(knots) {
                    visitor(column, (values[row] - knot).max(0.0));
                }
            }
            Self::Levels { codes, places, .. } => {
                places[codes[row] as usize].into_iter().for_each(|column| visitor(column, 1.0));
            }
        }
    }
}

/// The distinct tertiles that lie strictly inside the range of the values.
pub fn tertiles(mut values: Vec<f64>) -> Vec<f64> {
    values.sort_unstable_by(f64::total_cmp);
    let (low, high) = range(values.iter().copied());
    let thirds = [1, 2].into_iter().filter_map(|third| values.get(third * values.len() / 3));
    let mut knots: Vec<f64> = thirds.copied().filter(|&knot| low < knot && knot < high).collect();
    knots.dedup();
    knots
}

/// An intercept, and columns with mean zero and variance one on the rows that it was made for.
pub struct Basis<'a> {
    pieces: Vec<Piece<'a>>,
    centres: Vec<f64>,
    /// Zero for a constant column.
    scales: Vec<f64>,
}

impl<'a> Basis<'a> {
    /// The lines bend if a fit to so many `informative` rows can afford it.
    pub fn new(terms: &[Term<'a>], rows: &[usize], informative: usize) -> Self {
        let with = |bends| terms.iter().map(|term| Piece::new(term, rows, bends)).collect();
        let width = |pieces: &[Piece]| 1 + pieces.iter().map(Piece::width).sum::<usize>();
        let mut pieces: Vec<Piece> = with(true);
        if width(&pieces) > MOST_BENT_COLUMNS.min(informative / ROWS_PER_COLUMN) {
            pieces = with(false);
        }
        let width = width(&pieces);
        let mut basis = Self { pieces, centres: vec![0.0; width], scales: vec![1.0; width] };
        let raw = basis.matrix(rows);
        for column in 1..width {
            let values = || (0..raw.count()).map(|row| raw.row(row)[column]);
            let ((low, high), count) = (range(values()), raw.count() as f64);
            let centre = values().map(|value| value / count).sum::<f64>();
            // Dividing by the range first keeps the squares of huge or tiny numbers finite.
            let squares: f64 = values().map(|v| ((v - centre) / (high - low)).powi(2)).sum();
            let scale = 1.0 / (high - low) / (squares / count).sqrt();
            basis.centres[column] = centre;
            basis.scales[column] = if scale.is_finite() { scale } else { 0.0 };
        }
        basis
    }

    pub fn width(&self) -> usize {
        self.centres.len()
    }

    pub fn matrix(&self, rows: &[usize]) -> Points {
        let mut matrix = Points::zeros(rows.len(), self.width());
        for (place, &row) in rows.iter().enumerate() {
            let (point, mut first) = (matrix.row_mut(place), 1);
            point[0] = 1.0;
            for piece in &self.pieces {
                piece.visit(row, |column, value| point[first + column] = value);
                first += piece.width();
            }
            for ((value, centre), scale) in point.iter_mut().zip(&self.centres).zip(&self.scales) {
                *value = (*value - centre) * scale;
            }
        }
        matrix
    }

    /// The matrix of these rows times the coefficients, without forming it.
    pub fn combine(&self, coefficients: &[f64], rows: &[usize]) -> Vec<f64> {
        let slopes: Vec<f64> = coefficients.iter().zip(&self.scales).map(|(c, s)| c * s).collect();
        let (mut sums, mut first) = (vec![slopes[0] - dot(&slopes, &self.centres); rows.len()], 1);
        for piece in &self.pieces {
            for (sum, &row) in sums.iter_mut().zip(rows) {
                piece.visit(row, |column, value| *sum += slopes[first + column] * value);
            }
            first += piece.width();
        }
        sums
    }
}

/// Weighted least squares, with a ridge on all columns but the first.
pub struct LeastSquares {
    system: RankedCholesky,
    weighted: Points,
}

impl LeastSquares {
    pub fn new(columns: &Points, weights: &[f64], ridge: f64) -> Self {
        let mut weighted = columns.clone();
        for (row, weight) in weights.iter().enumerate() {
            weighted.row_mut(row).iter_mut().for_each(|value| *value *= weight);
        }
        let mut gram: DMatrix<f64> = weighted.cross(columns);
        (1..gram.ncols()).for_each(|column| gram[(column, column)] += ridge);
        Self { system: RankedCholesky::new(&gram), weighted }
    }

    pub fn coefficients(&self, response: &[f64]) -> Vec<f64> {
        let response = Points::from_fn(response.len(), 1, |row, _| response[row]);
        self.solve(self.weighted.cross(&response).as_slice())
    }

    /// The inverse of the weighted cross-products, times a vector.
    pub fn solve(&self, right: &[f64]) -> Vec<f64> {
        self.system.solve(right).data.into()
    }

    /// The share that each row has in its own fitted value.
    pub fn leverages(&self, columns: &Points, weights: &[f64]) -> Vec<f64> {
        let mut buffer = Vec::new();
        let leverage = |(row, weight): (usize, &f64)| {
            weight * self.system.inverse_square(columns.row(row), &mut buffer)
        };
        weights.iter().enumerate().map(leverage).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_broken_line_and_levels_are_fitted_exactly_whatever_the_units() {
        let x: Vec<f64> = (0..180).map(|i| 1e160 * f64::from(i)).collect();
        let codes: Vec<i32> = (0..180).map(|i| 1 + i % 3).collect();
        let y: Vec<f64> = (0..180).map(|i| f64::from((i - 60).max(0) + 5 * (i % 3))).collect();
        let rows: Vec<usize> = (0..180).collect();
        let terms = [Term::Numeric(&x), Term::Factor { codes: &codes, levels: 4 }];
        let basis = Basis::new(&terms, &rows, 180);
        let fit = LeastSquares::new(&basis.matrix(&rows), &[1.0; 180], 0.0);
        let fitted = basis.combine(&fit.coefficients(&y), &rows);
        assert!(fitted.iter().zip(&y).all(|(fitted, y)| (fitted - y).abs() < 1e-8));
        assert_eq!((basis.width(), Basis::new(&terms, &rows, 50).width()), (7, 5));
    }
}
