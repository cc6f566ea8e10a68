//! Sums of products of sparse columns over the rows of a file.

use crate::memory;
use crate::numerics::linalg::Points;
use crate::{Result, Runtime};
use nalgebra::DMatrix;

/// Values in one dense panel.
const PANEL_VALUES: usize = 1 << 18;

/// Values by row, in any order. Those of one row add up.
#[derive(Debug, Clone, Default)]
pub struct Column {
    /// The entries of each run of [`Column::SEGMENT`] rows.
    segments: Vec<Vec<(u32, f64)>>,
}

impl Column {
    const SEGMENT: usize = 512;

    pub fn push(&mut self, row: usize, value: f64) {
        if value != 0.0 {
            if self.segments.len() <= row / Self::SEGMENT {
                self.segments.resize(row / Self::SEGMENT + 1, Vec::new());
            }
            self.segments[row / Self::SEGMENT].push((row as u32, value));
        }
    }

    pub fn entries(&self) -> impl Iterator<Item = (usize, f64)> + '_ {
        self.segments.iter().flatten().map(|&(row, value)| (row as usize, value))
    }

    fn collect(entries: impl Iterator<Item = (usize, f64)>) -> Self {
        let mut column = Self::default();
        entries.for_each(|(row, value)| column.push(row, value));
        column
    }

    /// The sum of two columns, each row times its factor.
    pub fn scaled_sum(&self, other: &Self, factor: impl Fn(usize) -> f64) -> Self {
        Self::collect(
            self.entries().chain(other.entries()).map(|(row, value)| (row, value * factor(row))),
        )
    }
}

/// A matrix of sums over rows, with each row counted for its sampling fraction f and for 1 - f.
#[derive(Debug, Clone)]
pub struct Shares(pub [DMatrix<f64>; 2]);

impl Shares {
    pub fn zeros(size: usize) -> Self {
        Self([(); 2].map(|()| DMatrix::from_vec(size, size, memory::filled(0.0, size * size))))
    }
}

/// The cross-products of two sets of columns.
pub fn cross_products(
    left: &[Column],
    right: &[Column],
    fractions: &[f64],
    runtime: Runtime,
) -> Result<Shares> {
    let segments = left.iter().map(|column| column.segments.len()).max().unwrap_or(0);
    // Each task holds two matrices, so wide problems get few tasks.
    let tasks = (16 * PANEL_VALUES / left.len().pow(2).max(1)).clamp(1, 16);
    let parts = runtime.blocks(segments, segments.div_ceil(tasks).max(1), |range| {
        let mut sums = Shares::zeros(left.len());
        for segment in range {
            runtime.check()?;
            let own = &fractions
                [segment * Column::SEGMENT..fractions.len().min((segment + 1) * Column::SEGMENT)];
            let first = panel(left, segment, own.len(), |_| 1.0);
            if own.iter().any(|&fraction| fraction > 0.0) {
                sums.0[0] += first.cross(&panel(right, segment, own.len(), |row| own[row]));
            }
            sums.0[1] += first.cross(&panel(right, segment, own.len(), |row| 1.0 - own[row]));
        }
        Ok(sums)
    })?;
    Ok(Shares([0, 1].map(|s| {
        parts.iter().fold(DMatrix::zeros(left.len(), left.len()), |sum, part| sum + &part.0[s])
    })))
}

fn panel(columns: &[Column], segment: usize, rows: usize, factor: impl Fn(usize) -> f64) -> Points {
    let mut panel = Points::zeros(rows, columns.len());
    for (index, column) in columns.iter().enumerate() {
        for &(row, value) in column.segments.get(segment).into_iter().flatten() {
            let row = row as usize % Column::SEGMENT;
            panel.row_mut(row)[index] += value * factor(row);
        }
    }
    panel
}

/// The squares of the columns' sums over clusters, each with its rows' largest fraction.
pub fn cluster_squares(
    columns: &[Column],
    clusters: &[usize],
    fractions: &[f64],
    runtime: Runtime,
) -> Result<Shares> {
    let mut cluster_fractions = vec![0.0_f64; clusters.len()];
    clusters
        .iter()
        .zip(fractions)
        .for_each(|(&c, &fraction)| cluster_fractions[c] = cluster_fractions[c].max(fraction));
    let by_cluster = |column: &Column| {
        Column::collect(column.entries().map(|(row, value)| (clusters[row], value)))
    };
    let sums: Vec<Column> = columns.iter().map(by_cluster).collect();
    cross_products(&sums, &sums, &cluster_fractions, runtime)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn entries_of_a_row_or_cluster_add_before_they_are_squared() {
        let column = [Column::collect([(700, 1.0), (3, 2.0), (700, 4.0)].into_iter())];
        let by_row = cross_products(&column, &column, &[0.25; 800], Runtime::serial()).unwrap();
        assert_eq!(by_row.0.map(|matrix| matrix[0]), [29.0 * 0.25, 29.0 * 0.75]);
        let by_cluster =
            cluster_squares(&column, &[0; 800], &[0.25; 800], Runtime::serial()).unwrap();
        assert_eq!(by_cluster.0[0][0], 49.0 * 0.25);
    }
}
