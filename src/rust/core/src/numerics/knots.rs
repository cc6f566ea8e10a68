//! The knots of a spline: the distinct values of its variable, or evenly ranked ones.

use super::linalg::range;

/// With more distinct values, evenly spaced ranks serve as knots.
pub const MOST_KNOTS: usize = 2000;

pub struct Knots {
    pub origin: f64,
    pub scale: f64,
    /// In [0, 1].
    pub positions: Vec<f64>,
    /// The share of the observations that each knot stands for.
    pub shares: Vec<f64>,
}

impl Knots {
    /// There are none for fewer than three distinct values.
    pub fn new(values: Vec<f64>) -> Option<Self> {
        let (origin, last) = range(values.iter().copied());
        let scale =
            Some(1.0 / (last - origin)).filter(|scale| scale.is_finite() && *scale > 0.0)?;
        let sorted = sorted_bits(values, |value| (value - origin) * scale);
        let distinct = 1 + sorted.windows(2).filter(|pair| pair[0] != pair[1]).count();
        let (mut positions, mut firsts) = (Vec::new(), Vec::new());
        let (mut rank, mut next_knot) = (0, 0);
        for (place, &bits) in sorted.iter().enumerate() {
            rank += usize::from(place > 0 && bits != sorted[place - 1]);
            if rank == next_knot {
                positions.push(f64::from_bits(bits));
                firsts.push(place);
                next_knot = positions.len() * (distinct - 1) / (distinct.min(MOST_KNOTS) - 1);
            }
        }
        firsts.push(sorted.len());
        let shares = firsts.windows(2).map(|ends| (ends[1] - ends[0]) as f64 / sorted.len() as f64);
        (distinct >= 3).then(|| Self { origin, scale, positions, shares: shares.collect() })
    }
}

/// Which of `cells` equal parts of [0, 1] a number falls in, or the nearest.
#[inline]
pub fn cell(scaled: f64, cells: usize) -> usize {
    ((scaled * cells as f64) as u32 as usize).min(cells - 1)
}

/// The bits of the values, `scaled` into [0, 1], where they sort as the numbers do. Dealing them
/// into cells first leaves only short sorts.
fn sorted_bits(values: Vec<f64>, scaled: impl Fn(f64) -> f64) -> Vec<u64> {
    let cells = (values.len() / 8).clamp(1, 1 << 16);
    let mut ends = vec![0_u32; cells + 1];
    values.iter().for_each(|&value| ends[cell(scaled(value), cells) + 1] += 1);
    (1..=cells).for_each(|index| ends[index] += ends[index - 1]);
    let mut sorted = vec![0; values.len()];
    for value in values.into_iter().map(scaled) {
        let end = &mut ends[cell(value, cells)];
        sorted[*end as usize] = value.abs().to_bits();
        *end += 1;
    }
    ends[..cells].iter().fold(0, |start, &end| {
        sorted[start..end as usize].sort_unstable();
        end as usize
    });
    sorted
}
