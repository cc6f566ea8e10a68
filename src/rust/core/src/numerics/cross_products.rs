//! The weighted cross-products of a matrix whose rows are written only when they are needed.

use super::linalg::Points;
use crate::{Result, Runtime};
use nalgebra::DMatrix;
use ndarray::linalg::general_mat_mul;
use ndarray::{Array2, Axis};

/// Rows multiplied at once.
const PANEL_ROWS: usize = 128;

/// Rows in one task. Each task of a cross-product holds a matrix, so their number is limited.
pub fn task_rows(rows: usize) -> usize {
    (rows / 32).max(3 * PANEL_ROWS)
}

/// A row that waits for its place in a panel.
#[derive(Debug, Clone, Copy)]
pub struct PanelRow {
    pub row: usize,
    /// The root of the size of its weight, by which its values are multiplied.
    pub factor: f64,
    pub response: f64,
}

/// The cross-products of `width` columns over `rows`. `observation` gives a row's weight, which may
/// be negative, and its response; `write` puts some rows at the start of a panel.
pub fn cross_products(
    rows: usize,
    width: usize,
    observation: impl Fn(usize) -> (f64, f64) + Sync,
    write: impl Fn(&[PanelRow], &mut Points) + Sync,
    runtime: Runtime,
) -> Result<DMatrix<f64>> {
    let parts = runtime.blocks(rows, task_rows(rows), |task| {
        let mut total = Array2::zeros((width, width));
        let mut panel = Points::zeros(PANEL_ROWS, width);
        let mut flush = |sign: f64, waiting: &mut Vec<PanelRow>| {
            write(waiting, &mut panel);
            let written = panel.view().split_at(Axis(0), waiting.len()).0;
            general_mat_mul(sign, &written.t(), &written, 1.0, &mut total);
            waiting.clear();
            runtime.check()
        };
        let (mut lists, mut observed) = ([1.0, -1.0].map(|sign| (sign, Vec::new())), Vec::new());
        for start in task.clone().step_by(PANEL_ROWS) {
            // In a loop of their own, the observations of successive rows overlap in the processor.
            observed.extend((start..task.end.min(start + PANEL_ROWS)).map(&observation));
            for (row, (weight, response)) in (start..).zip(observed.drain(..)) {
                let (sign, waiting) = &mut lists[usize::from(weight < 0.0)];
                if weight != 0.0 {
                    waiting.push(PanelRow { row, factor: weight.abs().sqrt(), response });
                }
                if waiting.len() == PANEL_ROWS {
                    flush(*sign, waiting)?;
                }
            }
        }
        for (sign, waiting) in lists.iter_mut().filter(|list| !list.1.is_empty()) {
            flush(*sign, waiting)?;
        }
        Ok(total)
    })?;
    let total =
        parts.into_iter().fold(Array2::<f64>::zeros((width, width)), |sum, part| sum + part);
    Ok(DMatrix::from_fn(width, width, |i, j| total[[i, j]]))
}
