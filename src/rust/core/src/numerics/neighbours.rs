//! Lists of k nearest neighbours, with ties broken at random for each query.

use super::kdtree::{KdTree, Run, Search, tie_limit};
use super::linalg::Points;
use crate::memory;
use crate::{Generator, Result, Runtime, Seed};
use rand::Rng;

/// Queries between two checks for an interrupt, in the dimensions where a tree helps.
const QUERY_BLOCK: usize = 4096;

/// The same number of neighbours for each query, nearest first, as positions in the tree.
///
/// For one seed, the list for a smaller k is the start of the list for a larger one.
#[derive(Debug, Clone)]
pub struct Neighbours {
    pub width: usize,
    pub positions: Vec<u32>,
}

impl Neighbours {
    /// `k` must be between one and the number of points in the tree.
    pub fn find(
        tree: &KdTree,
        queries: &Points,
        k: usize,
        seed: Seed,
        runtime: Runtime,
    ) -> Result<Self> {
        let mut positions = memory::filled(0, queries.count() * k);
        // In many dimensions a query visits most of the tree.
        let block =
            (QUERY_BLOCK >> queries.dimension().saturating_sub(6).min(8)).min(1 + (1 << 18) / k);
        runtime.fill(&mut positions, block * k, |offset, lists| {
            let mut search = Search::new(tree, k);
            let mut shuffle = PartialShuffle::default();
            for (list, query) in lists.chunks_exact_mut(k).zip(offset / k..) {
                let runs = search.nearest(queries.row(query));
                break_ties(runs, list, &mut shuffle, seed, query);
            }
        })?;
        Ok(Self { width: k, positions })
    }

    #[inline]
    pub fn of(&self, query: usize) -> &[u32] {
        &self.positions[query * self.width..][..self.width]
    }
}

/// Fills `list` from `runs`, taking each set of equidistant points in random order.
fn break_ties(
    mut runs: &mut [Run],
    list: &mut [u32],
    shuffle: &mut PartialShuffle,
    seed: Seed,
    query: usize,
) {
    let mut rng = None;
    let mut filled = 0;
    while filled < list.len() {
        let limit = tie_limit(runs[0].distance);
        let size = runs.iter().take_while(|run| run.distance <= limit).count();
        let (tied, rest) = runs.split_at_mut(size);
        runs = rest;
        let points: u32 = tied.iter().map(|run| run.count).sum();
        if points == 1 {
            list[filled] = tied[0].start;
            filled += 1;
            continue;
        }
        tied.sort_unstable_by_key(|run| run.start);
        let rng = rng.get_or_insert_with(|| seed.child(query).generator());
        let end = list.len().min(filled + points as usize);
        shuffle.draw(points, &mut list[filled..end], rng);
        list[filled..end].iter_mut().for_each(|rank| *rank = position_in(tied, *rank));
        filled = end;
    }
}

/// The tree position of point number `rank` of the runs.
fn position_in(runs: &[Run], mut rank: u32) -> u32 {
    for run in runs {
        if rank < run.count {
            return run.start + rank;
        }
        rank -= run.count;
    }
    unreachable!("the rank is below the number of points")
}

/// The start of a random permutation, in time independent of the permutation's length.
#[derive(Debug, Default)]
struct PartialShuffle {
    /// The identity between calls.
    permutation: Vec<u32>,
    swaps: Vec<usize>,
}

impl PartialShuffle {
    fn draw(&mut self, length: u32, output: &mut [u32], rng: &mut Generator) {
        self.permutation.extend(self.permutation.len() as u32..length);
        for (index, value) in output.iter_mut().enumerate() {
            let other = rng.random_range(index as u32..length) as usize;
            self.permutation.swap(index, other);
            self.swaps.push(other);
            *value = self.permutation[index];
        }
        while let Some(other) = self.swaps.pop() {
            self.permutation.swap(self.swaps.len(), other);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::numerics::kdtree::Norm;

    fn find(points: &[f64], queries: usize, k: usize) -> (KdTree, Neighbours) {
        let runtime = Runtime::serial();
        let tree =
            KdTree::new(Points::from_fn(points.len(), 1, |i, _| points[i]), Norm::Squared, runtime)
                .unwrap();
        let at = Points::from_fn(queries, 1, |_, _| 0.3);
        let lists = Neighbours::find(&tree, &at, k, Seed(2), runtime).unwrap();
        (tree, lists)
    }

    #[test]
    fn ties_are_shared_evenly_also_across_rounding() {
        // 0.3 - 0.2 and 0.4 - 0.3 differ in floating point.
        let points = [&[0.3][..], &[0.2; 30], &[0.4; 10], &[0.9; 5]].concat();
        let (tree, lists) = find(&points, 20_000, 3);
        let mut uses = vec![0.0_f64; points.len()];
        lists.positions.iter().for_each(|&p| uses[tree.order()[p as usize] as usize] += 1.0);
        assert_eq!(uses[0], 20_000.0);
        assert!(uses[1..41].iter().all(|used| (used - 1000.0).abs() < 4.5 * 950_f64.sqrt()));
        assert!(uses[41..].iter().all(|&used| used == 0.0));
        assert!((0..20_000).all(|query| lists.of(query)[1] != lists.of(query)[2]));
    }

    #[test]
    fn shorter_lists_start_the_longer_ones() {
        let points: Vec<f64> = (0..200).map(|i| f64::from(i % 9) / 10.0).collect();
        let (long, short) = (find(&points, 50, 70).1, find(&points, 50, 30).1);
        assert!((0..50).all(|query| long.of(query).starts_with(short.of(query))));
    }
}
