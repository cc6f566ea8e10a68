//! Eigenvalues of a small symmetric matrix by Jacobi rotations.
//!
//! The spline's matrices are graded over twelve orders of magnitude. nalgebra's QR iteration then
//! returns wrong eigenvectors for the small eigenvalues; Jacobi's method keeps them accurate.

use nalgebra::{DMatrix, DVector};

const MOST_SWEEPS: usize = 60;

#[derive(Debug)]
pub struct Eigen {
    pub eigenvalues: DVector<f64>,
    pub eigenvectors: DMatrix<f64>,
}

pub fn symmetric_eigen(mut matrix: DMatrix<f64>) -> Eigen {
    let size = matrix.ncols();
    let mut eigenvectors = DMatrix::identity(size, size);
    for _ in 0..MOST_SWEEPS {
        let mut settled = true;
        for (p, q) in (0..size).flat_map(|p| (p + 1..size).map(move |q| (p, q))) {
            let (first, second, off) = (matrix[(p, p)], matrix[(q, q)], matrix[(p, q)]);
            if off * off > 1e-26 * (first * second).abs() {
                settled = false;
                let ratio = (second - first) / (2.0 * off);
                let tangent = ratio.signum() / (ratio.abs() + (ratio * ratio + 1.0).sqrt());
                rotate(&mut matrix, p, q, tangent);
                rotate(&mut eigenvectors, p, q, tangent);
                for other in 0..size {
                    (matrix[(p, other)], matrix[(q, other)]) =
                        (matrix[(other, p)], matrix[(other, q)]);
                }
                (matrix[(p, p)], matrix[(q, q)]) = (first - tangent * off, second + tangent * off);
                (matrix[(p, q)], matrix[(q, p)]) = (0.0, 0.0);
            }
        }
        if settled {
            break;
        }
    }
    Eigen { eigenvalues: matrix.diagonal(), eigenvectors }
}

/// Rotates columns `p` and `q`, with `p` before `q`.
#[inline]
fn rotate(matrix: &mut DMatrix<f64>, p: usize, q: usize, tangent: f64) {
    let (size, cosine) = (matrix.nrows(), 1.0 / (tangent * tangent + 1.0).sqrt());
    let (head, tail) = matrix.as_mut_slice().split_at_mut(q * size);
    for (x, y) in head[p * size..][..size].iter_mut().zip(tail) {
        (*x, *y) = (cosine * (*x - tangent * *y), cosine * (*y + tangent * *x));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_pair_of_a_graded_matrix_is_accurate() {
        let grade = |i: usize| 0.2_f64.powi(i as i32);
        let matrix =
            DMatrix::from_fn(9, 9, |i, j| grade(i) * grade(j) / (1 + 3 * i.abs_diff(j)) as f64);
        let Eigen { eigenvalues, eigenvectors } = symmetric_eigen(matrix.clone());
        let found = eigenvectors.transpose() * matrix * &eigenvectors;
        for (i, j) in (0..81).map(|cell| (cell / 9, cell % 9)) {
            let relative = found[(i, j)] / (eigenvalues[i] * eigenvalues[j]).sqrt();
            assert!((relative - f64::from(i == j)).abs() < 1e-9);
        }
    }
}
