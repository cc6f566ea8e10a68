//! The kernel |x - x'|^3 on sorted knots in [0, 1].
//!
//! Its product with a vector takes linear time by running moments, so Lanczos iteration finds its
//! leading eigenvectors without forming the matrix.

use super::eigen::symmetric_eigen;
use super::linalg::{Points, add_scaled, add_scaled_and_dot, long_dot};
use multiversion::multiversion;
use nalgebra::{DMatrix, DVector};

/// An eigenvalue below this share of the largest is lost in rounding.
pub const SMALLEST_EIGENVALUE: f64 = 1e-14;

/// The running moments sum_i w_i u_i^r, r = 0..3, of the distances u_i to the knots passed so far.
/// Several sweeps advance side by side, one in each lane of a vector register.
#[derive(Clone, Copy)]
struct Moments<const LANES: usize>([[f64; LANES]; 4]);

impl<const LANES: usize> Moments<LANES> {
    /// Moves on by `gaps` to the next knots and takes in their `weights`.
    #[inline(always)]
    fn advance(&mut self, gaps: [f64; LANES], weights: [f64; LANES]) {
        let [m0, m1, m2, m3] = &mut self.0;
        for lane in 0..LANES {
            let (gap, moved) = (gaps[lane], gaps[lane] * m0[lane]);
            m3[lane] += gap * (3.0 * m2[lane] + gap * (3.0 * m1[lane] + moved));
            m2[lane] += gap * (2.0 * m1[lane] + moved);
            m1[lane] += moved;
            m0[lane] += weights[lane];
        }
    }
}

/// The steps of a sweep up the knots, beside those of a sweep down.
fn gaps_both_ways(knots: &[f64]) -> Vec<[f64; 2]> {
    let mut previous = [0.0, 1.0];
    let gaps = |(&up, &down): (&f64, &f64)| {
        let [below, above] = std::mem::replace(&mut previous, [up, down]);
        [up - below, above - down]
    };
    knots.iter().zip(knots.iter().rev()).map(gaps).collect()
}

#[multiversion(targets("x86_64+avx2"))]
fn kernel_times(gaps: &[[f64; 2]], vector: &[f64]) -> Vec<f64> {
    // Each pair of weights gives way to the sums over the knots below and above.
    let mut pairs: Vec<[f64; 2]> =
        vector.iter().zip(vector.iter().rev()).map(|(&up, &down)| [up, down]).collect();
    let mut moments = Moments([[0.0; 2]; 4]);
    for (pair, &gaps) in pairs.iter_mut().zip(gaps) {
        moments.advance(gaps, *pair);
        *pair = moments.0[3];
    }
    pairs.iter().zip(pairs.iter().rev()).map(|(up, down)| up[0] + down[1]).collect()
}

/// The pieces of sum_i w_i |x - x_i|^3 for each column of weights.
#[multiversion(targets("x86_64+avx2"))]
pub fn cubics(knots: &[f64], weights: &DMatrix<f64>) -> Points {
    const LANES: usize = 4;
    let (last, width) = (knots.len() - 1, weights.ncols());
    let mut pieces = Points::zeros(knots.len() + 1, 4 * width);
    for (first, upward) in
        (0..width).step_by(LANES).flat_map(|first| [(first, true), (first, false)])
    {
        let (mut moments, mut previous) = (Moments([[0.0; LANES]; 4]), 0.0_f64);
        let columns: [&[f64]; LANES] = std::array::from_fn(|lane| {
            &weights.as_slice()[(first + lane).min(width - 1) * knots.len()..][..=last]
        });
        let factors = if upward { [1.0, 3.0, 3.0, 1.0] } else { [1.0, -3.0, 3.0, -1.0] };
        for knot in (0..=last).map(|step| if upward { step } else { last - step }) {
            let (own, passed) = (columns.map(|column| column[knot]), moments.0[0]);
            moments.advance([(knots[knot] - previous).abs(); LANES], own);
            previous = knots[knot];
            // A knot's own weight lies to the left of the piece that starts at it.
            let terms = [
                moments.0[3],
                moments.0[2],
                moments.0[1],
                if upward { moments.0[0] } else { passed },
            ];
            for (power, term) in terms.iter().enumerate() {
                let row = &mut pieces.row_mut(knot + 1)[power * width..][first..width];
                match row.first_chunk_mut::<LANES>() {
                    Some(full) => add_scaled(full, factors[power], term),
                    None => add_scaled(row, factors[power], term),
                }
            }
        }
    }
    pieces
}

#[inline(always)]
pub fn normalise(vector: &mut [f64]) -> f64 {
    let norm = long_dot(vector, vector).sqrt();
    vector.iter_mut().for_each(|value| *value *= 1.0 / norm);
    norm
}

/// Lanczos iteration. Returns its basis, the `wanted` eigenvalues of largest size in increasing
/// order, and their eigenvectors in that basis.
/// The eigenvalues fall like rank^-4, so few extra steps suffice.
#[multiversion(targets("x86_64+avx2"))]
pub fn leading_eigenpairs(
    knots: &[f64],
    wanted: usize,
) -> (DMatrix<f64>, DVector<f64>, DMatrix<f64>) {
    let steps = knots.len().min(wanted + wanted / 2 + 4);
    let irregular =
        |i: usize| ((i * i + 3 * i + 1) as u64).wrapping_mul(0x9E37_79B9_7F4A_7C15) as f64;
    let mut next: Vec<f64> =
        (0..knots.len()).map(|i| irregular(i) / u64::MAX as f64 - 0.5).collect();
    normalise(&mut next);
    let (mut basis, mut tridiagonal) = (Vec::<Vec<f64>>::new(), DMatrix::zeros(steps, steps));
    let (gaps, mut largest) = (gaps_both_ways(knots), 0.0_f64);
    for step in 0..steps {
        basis.push(next);
        next = kernel_times(&gaps, &basis[step]);
        let mut overlap = long_dot(&next, &basis[step]);
        tridiagonal[(step, step)] = overlap;
        // The two latest vectors hold nearly all of the overlap; a full pass removes the rest.
        let mut earlier = &basis[step];
        for following in basis.iter().rev().take(2).chain(&basis).skip(1) {
            overlap = add_scaled_and_dot(&mut next, -overlap, earlier, following);
            earlier = following;
        }
        add_scaled(&mut next, -overlap, earlier);
        let norm = normalise(&mut next);
        largest = largest.max(norm);
        if step + 1 == steps || norm <= 1e-17 * largest {
            break;
        }
        (tridiagonal[(step + 1, step)], tridiagonal[(step, step + 1)]) = (norm, norm);
    }
    let eigen = symmetric_eigen(tridiagonal.resize(basis.len(), basis.len(), 0.0));
    let size = |index: &usize| eigen.eigenvalues[*index].abs();
    let mut order: Vec<usize> = (0..basis.len()).collect();
    order.sort_by(|a, b| size(b).total_cmp(&size(a)));
    let floor = SMALLEST_EIGENVALUE * size(&order[0]);
    order.retain(|index| size(index) > floor);
    order.truncate(wanted);
    order.sort_by(|&a, &b| eigen.eigenvalues[a].total_cmp(&eigen.eigenvalues[b]));
    let basis = DMatrix::from_vec(knots.len(), basis.len(), basis.concat());
    (basis, eigen.eigenvalues.select_rows(&order), eigen.eigenvectors.select_columns(&order))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lanczos_matches_the_dense_eigenvalues() {
        let knots: Vec<f64> = (0..150).map(|i| (f64::from(i) / 149.0).powi(4)).collect();
        let kernel = DMatrix::from_fn(150, 150, |i, j| (knots[i] - knots[j]).abs().powi(3));
        let mut dense: Vec<f64> = kernel.symmetric_eigenvalues().iter().copied().collect();
        dense.sort_by(|a, b| b.abs().total_cmp(&a.abs()));
        dense[..10].sort_by(f64::total_cmp);
        for (found, expected) in leading_eigenpairs(&knots, 10).1.iter().zip(dense) {
            assert!((found / expected - 1.0).abs() < 1e-7);
        }
    }
}
