//! The thin plate regression spline of one variable (Wood 2003), with a second-order penalty.
//!
//! The basis is the leading eigenvectors of the kernel |x - x'|^3 on the distinct values. On sorted
//! knots the kernel times a vector takes linear time by running moments, so Lanczos iteration
//! finds them without forming the matrix, and each basis function is a cubic between knots.

use super::linalg::{Points, add_scaled, long_dot};
use nalgebra::{DMatrix, DVector};

/// With more distinct values, evenly spaced ranks serve as knots.
const MOST_KNOTS: usize = 2000;
/// An eigenvalue below this share of the largest is lost in rounding.
const SMALLEST_EIGENVALUE: f64 = 1e-14;

/// The penalised part of the basis. Over the knots its columns have unit mean square and are
/// orthogonal to each other and to straight lines, and their penalty matrix is diagonal.
#[derive(Debug, Clone)]
pub struct Spline {
    origin: f64,
    scale: f64,
    /// In [0, 1].
    knots: Vec<f64>,
    /// Piece 0 lies before the first knot and piece m + 1 starts at knot m. Each holds the
    /// coefficients of 1, t, t^2 and t^3 for all columns.
    pieces: Points,
    pub penalties: Vec<f64>,
}

impl Spline {
    /// `size` counts the constant and the line, as mgcv's `k` does. There is no spline on fewer
    /// than three distinct values.
    pub fn new(mut values: Vec<f64>, size: usize) -> Option<Self> {
        let (origin, scale, knots) = knots(&mut values)?;
        let (basis, eigenvalues, rotation) = leading_eigenpairs(&knots, size.min(knots.len()));
        let lines = orthonormal_lines(&knots);
        let lines_in_basis =
            DMatrix::from_fn(basis.len(), 2, |i, j| long_dot(&basis[i], &lines[j]));
        let (columns, penalties) =
            diagonalise(&eigenvalues, &(rotation.transpose() * lines_in_basis))?;
        let mixing = rotation * columns * (knots.len() as f64).sqrt();
        let mut pieces = Points::zeros(knots.len() + 1, 4 * penalties.len());
        for column in 0..penalties.len() {
            let mut weights = vec![0.0; knots.len()];
            (0..basis.len()).for_each(|i| add_scaled(&mut weights, mixing[(i, column)], &basis[i]));
            for (piece, cubic) in cubics(&knots, &weights, &lines).iter().enumerate() {
                (0..4).for_each(|power| {
                    pieces.row_mut(piece)[power * penalties.len() + column] = cubic[power]
                });
            }
        }
        Some(Self { origin, scale, knots, pieces, penalties })
    }

    pub fn columns(&self) -> usize {
        self.penalties.len()
    }

    /// The piece that `x` falls in, and its distance from the piece's knot.
    #[inline]
    pub fn locate(&self, x: f64) -> (u32, f64) {
        let scaled = (x - self.origin) * self.scale;
        let piece = self.knots.partition_point(|&knot| knot <= scaled);
        (piece as u32, scaled - self.knots[piece.saturating_sub(1)])
    }

    #[inline]
    pub fn evaluate(&self, (piece, t): (u32, f64), output: &mut [f64]) {
        let (width, piece) = (output.len(), self.pieces.row(piece as usize));
        let [c0, c1, c2, c3] = [0, 1, 2, 3].map(|power| &piece[power * width..][..width]);
        for column in 0..width {
            output[column] = c0[column] + t * (c1[column] + t * (c2[column] + t * c3[column]));
        }
    }
}

fn knots(values: &mut Vec<f64>) -> Option<(f64, f64, Vec<f64>)> {
    values.sort_unstable_by(f64::total_cmp);
    values.dedup();
    let (origin, count) = (*values.first()?, values.len().min(MOST_KNOTS));
    let scale = 1.0 / (values[values.len() - 1] - origin);
    let rank = |knot: usize| knot * (values.len() - 1) / (count - 1).max(1);
    let mut knots: Vec<f64> =
        (0..count).map(|knot| (values[rank(knot)] - origin) * scale).collect();
    knots.dedup();
    (knots.len() >= 3 && scale.is_finite()).then_some((origin, scale, knots))
}

/// Moves the moments sum_i w_i u_i^r, r = 0..3, to those of u_i + `gap`.
#[inline]
fn shift([m0, m1, m2, m3]: [f64; 4], gap: f64) -> [f64; 4] {
    let (square, cube) = (gap * gap, gap * gap * gap);
    [
        m0,
        m1 + gap * m0,
        m2 + (2.0 * gap * m1 + square * m0),
        m3 + (3.0 * gap * m2 + 3.0 * square * m1 + cube * m0),
    ]
}

/// Calls `visit` at each knot with the moments of the distances to the knots passed before it.
#[inline]
fn sweep(
    knots: &[f64],
    weights: &[f64],
    order: impl Iterator<Item = usize>,
    mut visit: impl FnMut(usize, [f64; 4]),
) {
    let (mut moments, mut previous) = ([0.0; 4], 0.0);
    for knot in order {
        moments = shift(moments, (knots[knot] - previous).abs());
        visit(knot, moments);
        moments[0] += weights[knot];
        previous = knots[knot];
    }
}

fn kernel_times(knots: &[f64], vector: &[f64]) -> Vec<f64> {
    let mut product = vec![0.0; knots.len()];
    sweep(knots, vector, 0..knots.len(), |knot, moments| product[knot] = moments[3]);
    sweep(knots, vector, (0..knots.len()).rev(), |knot, moments| product[knot] += moments[3]);
    product
}

/// The pieces of sum_i w_i |x - x_i|^3, less its least-squares line over the knots.
fn cubics(knots: &[f64], weights: &[f64], lines: &[Vec<f64>; 2]) -> Vec<[f64; 4]> {
    let last = knots.len() - 1;
    let mut pieces = vec![[0.0; 4]; knots.len() + 1];
    sweep(knots, weights, 0..=last, |m, [l0, l1, l2, l3]| {
        pieces[m + 1] = [l3, 3.0 * l2, 3.0 * l1, l0 + weights[m]]
    });
    sweep(knots, weights, (0..=last).rev(), |m, [r0, r1, r2, r3]| {
        add_scaled(&mut pieces[m + 1], 1.0, &[r3, -3.0 * r2, 3.0 * r1, -r0]);
    });
    let values: Vec<f64> = pieces[1..].iter().map(|piece| piece[0]).collect();
    let [level, tilt] = [0, 1].map(|line| long_dot(&values, &lines[line]));
    let slope = tilt * (lines[1][last] - lines[1][0]) / (knots[last] - knots[0]);
    for (m, piece) in pieces[1..].iter_mut().enumerate() {
        piece[0] -= level * lines[0][m] + tilt * lines[1][m];
        piece[1] -= slope;
    }
    // Beyond the knots the spline is a straight line.
    pieces[0] = [pieces[1][0], pieces[1][1], 0.0, 0.0];
    pieces[last + 1][2..].fill(0.0);
    pieces
}

fn normalise(vector: &mut [f64]) -> f64 {
    let norm = long_dot(vector, vector).sqrt();
    vector.iter_mut().for_each(|value| *value *= 1.0 / norm);
    norm
}

fn orthonormal_lines(knots: &[f64]) -> [Vec<f64>; 2] {
    let mean = knots.iter().sum::<f64>() / knots.len() as f64;
    let mut lines = [vec![1.0; knots.len()], knots.iter().map(|knot| knot - mean).collect()];
    lines.iter_mut().for_each(|line| _ = normalise(line));
    lines
}

/// Lanczos iteration. Returns its basis, the `wanted` eigenvalues of largest size, and their
/// eigenvectors in that basis. The eigenvalues fall like rank^-4, so few extra steps suffice.
fn leading_eigenpairs(knots: &[f64], wanted: usize) -> (Vec<Vec<f64>>, DVector<f64>, DMatrix<f64>) {
    let steps = knots.len().min(wanted + wanted / 2 + 7);
    let irregular =
        |i: usize| ((i * i + 3 * i + 1) as u64).wrapping_mul(0x9E37_79B9_7F4A_7C15) as f64;
    let mut next: Vec<f64> =
        (0..knots.len()).map(|i| irregular(i) / u64::MAX as f64 - 0.5).collect();
    normalise(&mut next);
    let (mut basis, mut tridiagonal) = (Vec::<Vec<f64>>::new(), DMatrix::zeros(steps, steps));
    let mut largest = 0.0_f64;
    for step in 0..steps {
        basis.push(next);
        next = kernel_times(knots, &basis[step]);
        tridiagonal[(step, step)] = long_dot(&next, &basis[step]);
        // The two latest vectors hold nearly all of the overlap; a full pass removes the rest.
        for earlier in basis.iter().rev().take(2).chain(&basis) {
            let overlap = long_dot(&next, earlier);
            add_scaled(&mut next, -overlap, earlier);
        }
        let norm = normalise(&mut next);
        largest = largest.max(norm);
        if step + 1 == steps || norm <= 1e-17 * largest {
            break;
        }
        (tridiagonal[(step + 1, step)], tridiagonal[(step, step + 1)]) = (norm, norm);
    }
    let eigen = tridiagonal.resize(basis.len(), basis.len(), 0.0).symmetric_eigen();
    let size = |index: &usize| eigen.eigenvalues[*index].abs();
    let mut order: Vec<usize> = (0..basis.len()).collect();
    order.sort_by(|a, b| size(b).total_cmp(&size(a)));
    let floor = SMALLEST_EIGENVALUE * size(&order[0]);
    order.retain(|index| size(index) > floor);
    order.truncate(wanted);
    (basis, eigen.eigenvalues.select_rows(&order), eigen.eigenvectors.select_columns(&order))
}

/// Combinations of the eigenvectors that are orthogonal to `lines` and make both the penalty and
/// the cross-product of the spline diagonal, with the penalties.
fn diagonalise(
    eigenvalues: &DVector<f64>,
    lines: &DMatrix<f64>,
) -> Option<(DMatrix<f64>, Vec<f64>)> {
    let size = eigenvalues.len();
    let free = size.checked_sub(2).filter(|&free| free > 0)?;
    let mut reflections = DMatrix::identity(size, size);
    lines.clone().qr().q_tr_mul(&mut reflections);
    let allowed = reflections.rows(2, free).transpose();
    let values = DMatrix::from_diagonal(eigenvalues) * &allowed;
    let penalty = allowed.transpose() * &values;
    let unit_penalty = penalty.cholesky()?.l().try_inverse()?.transpose();
    let values = values * &unit_penalty;
    let along_lines = lines.transpose() * &values;
    let eigen = (values.tr_mul(&values) - along_lines.tr_mul(&along_lines)).symmetric_eigen();
    let largest = eigen.eigenvalues.max();
    let kept: Vec<usize> =
        (0..free).filter(|&i| eigen.eigenvalues[i] > SMALLEST_EIGENVALUE * largest).collect();
    let spreads = eigen.eigenvalues.select_rows(&kept);
    let scaling = DMatrix::from_diagonal(&spreads.map(|spread| 1.0 / spread.sqrt()));
    let columns = allowed * unit_penalty * eigen.eigenvectors.select_columns(&kept) * scaling;
    (!kept.is_empty()).then(|| (columns, spreads.iter().map(|spread| largest / spread).collect()))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn skewed(count: usize) -> Vec<f64> {
        (0..count).map(|i| (6.0 * i as f64 / count as f64).exp()).collect()
    }

    #[test]
    fn lanczos_matches_the_dense_eigenvalues() {
        let (_, _, knots) = knots(&mut skewed(150)).unwrap();
        let kernel = DMatrix::from_fn(150, 150, |i, j| (knots[i] - knots[j]).abs().powi(3));
        let mut dense: Vec<f64> = kernel.symmetric_eigenvalues().iter().copied().collect();
        dense.sort_by(|a, b| b.abs().total_cmp(&a.abs()));
        for (found, expected) in leading_eigenpairs(&knots, 10).1.iter().zip(dense) {
            assert!((found / expected - 1.0).abs() < 1e-7);
        }
    }

    #[test]
    fn columns_are_orthonormal_and_penalties_are_their_curvature() {
        let x = skewed(300);
        let spline = Spline::new(x.clone(), 10).unwrap();
        let mut basis = Points::zeros(300, 8);
        (0..300).for_each(|i| spline.evaluate(spline.locate(x[i]), basis.row_mut(i)));
        assert!((basis.gram() / 300.0 - DMatrix::identity(8, 8)).norm() < 1e-6);
        let curvature = |column: usize| -> f64 {
            let integral = |m: usize| {
                let (piece, h) = (spline.pieces.row(m + 1), spline.knots[m + 1] - spline.knots[m]);
                let (a, b) = (2.0 * piece[16 + column], 6.0 * piece[24 + column]);
                h * (a * a + a * b * h + b * b * h * h / 3.0)
            };
            (0..299).map(integral).sum::<f64>() / spline.penalties[column]
        };
        assert!((1..8).all(|column| (curvature(column) / curvature(0) - 1.0).abs() < 1e-5));
    }

    #[test]
    fn few_values_give_a_smaller_basis_or_none() {
        assert_eq!(Spline::new(vec![1.0, 2.0, 2.0, 3.0, 4.0], 10).unwrap().columns(), 2);
        assert!(Spline::new(vec![1.0, 2.0, 2.0], 10).is_none());
    }
}
