//! Coordinates free of units, offsets and collinearity.

use super::linalg::{Points, RankedCholesky};

/// A column whose spread is below this share of its magnitude differs by rounding alone.
const CONSTANT_TOLERANCE: f64 = 8.0 * f64::EPSILON;

/// The largest absolute value in each column.
pub fn magnitudes(points: &Points) -> Vec<f64> {
    let mut largest = vec![0.0_f64; points.dimension()];
    for row in 0..points.count() {
        for (largest, value) in largest.iter_mut().zip(points.row(row)) {
            *largest = if value.abs() > *largest { value.abs() } else { *largest };
        }
    }
    largest
}

/// Scales columns of deviations into [-1, 1]. One that is negligible beside the `magnitudes` of
/// the values it came from becomes zero. Returns the factors.
pub fn scale_deviations(deviations: &mut Points, magnitudes: &[f64]) -> Vec<f64> {
    let factors: Vec<f64> = self::magnitudes(deviations)
        .iter()
        .zip(magnitudes)
        .map(|(&spread, &size)| scale_for(spread, size))
        .collect();
    for row in 0..deviations.count() {
        deviations.row_mut(row).iter_mut().zip(&factors).for_each(|(v, factor)| *v *= factor);
    }
    factors
}

fn scale_for(spread: f64, size: f64) -> f64 {
    if spread > CONSTANT_TOLERANCE * size { 1.0 / spread } else { 0.0 }
}

/// Points whose Euclidean distances are the Mahalanobis distances of the original ones.
#[derive(Debug)]
pub struct Whitened {
    /// Coordinate `c` depends on the first `c + 1` kept columns only.
    pub points: Points,
    /// The original columns that are neither constant nor collinear with earlier ones.
    pub kept: Vec<usize>,
}

/// The independent columns, each on a scale of about one.
#[derive(Debug)]
pub struct Standardised {
    pub points: Points,
    /// Of the mean cross-products. It lists the original columns that were kept.
    pub factor: RankedCholesky,
    /// What each original column was multiplied by.
    pub scales: Vec<f64>,
}

/// For each column: its least and greatest value, and how far the mean of the first `reference` rows
/// lies from the first. Measuring from there keeps a large offset out of the sums.
fn column_summaries(points: &Points, reference: usize) -> Vec<[f64; 3]> {
    let (width, share) = (points.dimension(), 1.0 / reference as f64);
    let origin = points.row(0);
    let (mut lows, mut highs, mut means) = (origin.to_vec(), origin.to_vec(), vec![0.0; width]);
    for (row, point) in points.values().chunks_exact(width.max(1)).enumerate() {
        let share = if row < reference { share } else { 0.0 };
        for column in 0..width {
            let value = point[column];
            lows[column] = if value < lows[column] { value } else { lows[column] };
            highs[column] = if value > highs[column] { value } else { highs[column] };
            means[column] += share * (value - origin[column]);
        }
    }
    (0..width).map(|column| [lows[column], highs[column], means[column]]).collect()
}

/// The first `reference` rows decide which columns are independent, and give the means if the
/// columns are to be `centred`.
pub fn standardise(mut points: Points, reference: usize, centred: bool) -> Standardised {
    let summaries = column_summaries(&points, reference);
    let origin = points.row(0).iter().map(|first| first * f64::from(centred)).collect::<Vec<_>>();
    let (mut sizes, mut means, mut scales) = (Vec::new(), Vec::new(), Vec::new());
    for ([low, high, mean], origin) in summaries.into_iter().zip(&origin) {
        let (size, mean) = (high.max(-low), mean * f64::from(centred));
        scales.push(scale_for((high - origin - mean).max(mean - (low - origin)), size));
        sizes.push(size);
        means.push(mean);
    }
    for point in points.values_mut().chunks_exact_mut(origin.len().max(1)) {
        for (((value, origin), mean), scale) in
            point.iter_mut().zip(&origin).zip(&means).zip(&scales)
        {
            *value = (*value - origin - mean) * scale;
        }
    }
    let mut gram = points.head_gram(reference) / reference as f64;
    // A column that varies only in the later rows is left with rounding error in the first.
    for (column, (scale, size)) in scales.iter().zip(&sizes).enumerate() {
        if gram[(column, column)].sqrt() <= f64::EPSILON * scale * size {
            gram.row_mut(column).fill(0.0);
            gram.column_mut(column).fill(0.0);
        }
    }
    let factor = RankedCholesky::new(&gram);
    if factor.kept.len() < points.dimension() {
        points = points.columns(&factor.kept);
    }
    Standardised { points, factor, scales }
}

/// Gives the first `reference` rows zero mean and identity covariance; the others follow along.
pub fn whiten(points: Points, reference: usize) -> Whitened {
    let Standardised { mut points, factor, .. } = standardise(points, reference, true);
    (0..points.count()).for_each(|row| factor.forward(points.row_mut(row)));
    Whitened { points, kept: factor.kept }
}

#[cfg(test)]
mod tests {
    use super::*;
    use nalgebra::DMatrix;

    #[test]
    fn the_covariance_is_the_identity_whatever_the_units() {
        let points = Points::from_fn(50, 5, |i, j| {
            let (a, b) = ((i as f64).sin(), (i as f64 * 0.3).cos());
            [a * 1e-12, 0.1, 1e9 + b + a, a * 1e12, b * b][j]
        });
        let white = whiten(points, 50);
        assert_eq!(white.kept, [0, 2, 4]);
        assert!((white.points.gram() / 50.0 - DMatrix::identity(3, 3)).norm() < 1e-10);
    }

    #[test]
    fn later_rows_do_not_shape_the_metric() {
        let points =
            Points::from_fn(4, 2, |i, j| [[0.0, 0.3], [1.0, 0.3], [2.0, 0.3], [9.0, 5.0]][i][j]);
        let white = whiten(points, 3);
        assert_eq!(white.kept, [0]);
        assert!((white.points.row(2)[0] - 1.5_f64.sqrt()).abs() < 1e-12);
    }
}
