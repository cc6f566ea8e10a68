//! An exact nearest-neighbour search that reports every tie.
//!
//! Identical points always share a leaf and are measured once, so heavy ties make a search
//! faster rather than slower.

use super::linalg::{Points, squared_distance};
use crate::{Result, Runtime};
use multiversion::multiversion;

const LEAF_SIZE: usize = 24;
const PIVOT_SAMPLE: usize = 31;
/// Beyond so many neighbours, keeping the list in order at every insertion is too slow.
const LONG_LIST: usize = 96;
const PARALLEL_SIZE: usize = 20_000;
/// Squared distances this close, relatively, are equal: whitening rounds the distances from age
/// 40 to 39 and to 41 differently.
const TIE_TOLERANCE: f64 = 1e-9;

/// The largest squared distance that ties with `distance`.
#[inline]
pub fn tie_limit(distance: f64) -> f64 {
    distance * (1.0 + TIE_TOLERANCE)
}

/// What a difference along one axis adds to the distance.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Norm {
    Squared,
    Absolute,
}

#[derive(Debug)]
enum Node {
    Leaf { start: u32, count: u32 },
    Identical { start: u32, count: u32 },
    Split { axis: usize, low_max: f64, high_min: f64, children: Box<[Node; 2]> },
}

/// `count` consecutive points of the tree at one distance, in the tree's norm, from the query.
#[derive(Debug, Clone, Copy)]
pub struct Run {
    pub distance: f64,
    pub start: u32,
    pub count: u32,
}

#[derive(Debug)]
pub struct KdTree {
    /// A leaf's points are stored axis by axis. Room for one more leaf follows the last.
    values: Vec<f64>,
    dimension: usize,
    order: Vec<u32>,
    root: Node,
    norm: Norm,
}

impl KdTree {
    pub fn new(mut points: Points, norm: Norm, runtime: Runtime) -> Result<Self> {
        let mut order: Vec<u32> = (0..points.count() as u32).collect();
        let dimension = points.dimension();
        let root = build(points.values_mut(), &mut order, dimension, 0, runtime)?;
        let mut values = points.into_values();
        values.reserve_exact(LEAF_SIZE);
        values.resize(values.len() + LEAF_SIZE, 0.0);
        Ok(Self { values, dimension, order, root, norm })
    }

    /// For each position in the tree, the index of the point as it was given.
    pub fn order(&self) -> &[u32] {
        &self.order
    }

    /// The position of the leaf that `query` falls in. Queries sorted by it share their caches.
    pub fn locate(&self, query: &[f64]) -> u32 {
        let mut node = &self.root;
        loop {
            match node {
                Node::Leaf { start, .. } | Node::Identical { start, .. } => return *start,
                Node::Split { axis, high_min, children, .. } => {
                    node = &children[usize::from(query[*axis] >= *high_min)];
                }
            }
        }
    }
}

fn build(
    values: &mut [f64],
    order: &mut [u32],
    dimension: usize,
    start: usize,
    runtime: Runtime,
) -> Result<Node> {
    let (first, count) = (start as u32, order.len() as u32);
    let Some(axis) = widest_axis(values, dimension) else {
        return Ok(Node::Identical { start: first, count });
    };
    if order.len() <= LEAF_SIZE {
        let by_point = values.to_vec();
        for (axis, own) in values.chunks_exact_mut(order.len()).enumerate() {
            own.iter_mut()
                .zip(by_point[axis..].iter().step_by(dimension))
                .for_each(|(to, from)| *to = *from);
        }
        return Ok(Node::Leaf { start: first, count });
    }
    let (middle, low_max, high_min) = partition(values, order, dimension, axis);
    let (low_values, high_values) = values.split_at_mut(middle * dimension);
    let (low_order, high_order) = order.split_at_mut(middle);
    let mut low = || build(low_values, low_order, dimension, start, runtime);
    let mut high = || build(high_values, high_order, dimension, start + middle, runtime);
    let (low, high) = if count as usize > PARALLEL_SIZE {
        runtime.check()?;
        runtime.join(low, high)
    } else {
        (low(), high())
    };
    Ok(Node::Split { axis, low_max, high_min, children: Box::new([low?, high?]) })
}

/// The axis of greatest extent, or none if the points are identical.
fn widest_axis(values: &[f64], dimension: usize) -> Option<usize> {
    if values.is_empty() {
        return None;
    }
    let mut ranges: Vec<(f64, f64)> = values[..dimension].iter().map(|&v| (v, v)).collect();
    for point in values.chunks_exact(dimension) {
        for (range, &value) in ranges.iter_mut().zip(point) {
            range.0 = if value < range.0 { value } else { range.0 };
            range.1 = if value > range.1 { value } else { range.1 };
        }
    }
    let extent = |axis: &usize| ranges[*axis].1 - ranges[*axis].0;
    (0..dimension).max_by(|a, b| extent(a).total_cmp(&extent(b))).filter(|axis| extent(axis) > 0.0)
}

/// Splits near the median, with equal coordinates on one side and neither side empty. Returns
/// the size of the low side and the two coordinates that face the gap.
fn partition(
    values: &mut [f64],
    order: &mut [u32],
    dimension: usize,
    axis: usize,
) -> (usize, f64, f64) {
    let count = order.len();
    let mut sample: [f64; PIVOT_SAMPLE] =
        std::array::from_fn(|i| values[(i * count / PIVOT_SAMPLE) * dimension + axis]);
    let pivot = *sample.select_nth_unstable_by(PIVOT_SAMPLE / 2, f64::total_cmp).1;
    let (mut below, mut above) = (0, 0);
    for point in values.chunks_exact(dimension) {
        below += usize::from(point[axis] < pivot);
        above += usize::from(point[axis] > pivot);
    }
    let is_low = |value: f64| if below < above { value <= pivot } else { value < pivot };
    let middle = if below < above { count - above } else { below };
    let mut high = middle;
    for low in 0..middle {
        if !is_low(values[low * dimension + axis]) {
            while !is_low(values[high * dimension + axis]) {
                high += 1;
            }
            let (head, tail) = values.split_at_mut(high * dimension);
            head[low * dimension..][..dimension].swap_with_slice(&mut tail[..dimension]);
            order.swap(low, high);
        }
    }
    let coordinate = |index: usize| values[index * dimension + axis];
    let low_max = (0..middle).map(coordinate).fold(f64::NEG_INFINITY, f64::max);
    (middle, low_max, (middle..count).map(coordinate).fold(f64::INFINITY, f64::min))
}

/// Writes the distances to a leaf's `count` points, and returns a bit for each within `limit`. Every
/// leaf is read as if it were full, which fixes the length for the vector registers.
#[multiversion(targets("x86_64+avx2"))]
fn leaf_distances(
    values: &[f64],
    count: usize,
    query: &[f64],
    norm: Norm,
    limit: f64,
    distances: &mut [f64; LEAF_SIZE],
) -> u32 {
    let mut sums = [0.0; LEAF_SIZE];
    let gaps = |axis: usize| {
        values[axis * count..][..LEAF_SIZE].iter().map(move |value| value - query[axis])
    };
    for axis in 0..query.len() * usize::from(norm == Norm::Squared) {
        sums.iter_mut().zip(gaps(axis)).for_each(|(sum, gap)| *sum += gap * gap);
    }
    for axis in 0..query.len() * usize::from(norm == Norm::Absolute) {
        sums.iter_mut().zip(gaps(axis)).for_each(|(sum, gap)| *sum += gap.abs());
    }
    *distances = sums;
    (0..LEAF_SIZE).fold(0, |near, place| near | u32::from(sums[place] <= limit) << place)
        & ((1 << count) - 1)
}

/// Reusable state for queries against one tree.
#[derive(Debug)]
pub struct Search<'a> {
    tree: &'a KdTree,
    wanted: usize,
    /// The best runs so far by increasing distance, the points in them, and how far to look.
    runs: Vec<Run>,
    held: usize,
    limit: f64,
    /// For a long list, the points held at which it is next put in order.
    next_pruning: usize,
    /// The distance along each axis from the query to the cell being visited.
    offsets: Vec<f64>,
}

impl<'a> Search<'a> {
    pub fn new(tree: &'a KdTree, wanted: usize) -> Self {
        let offsets = vec![0.0; tree.dimension];
        Self {
            tree,
            wanted,
            runs: Vec::new(),
            held: 0,
            limit: f64::INFINITY,
            next_pruning: wanted,
            offsets,
        }
    }

    /// The nearest points by increasing distance, with all that tie with the last one wanted.
    pub fn nearest(&mut self, query: &[f64]) -> &mut [Run] {
        self.runs.clear();
        self.held = 0;
        self.limit = f64::INFINITY;
        self.next_pruning = self.wanted;
        self.visit(&self.tree.root, query, 0.0);
        if self.wanted > LONG_LIST {
            self.sort_and_prune();
        }
        &mut self.runs
    }

    fn visit(&mut self, node: &Node, query: &[f64], cell_distance: f64) {
        match *node {
            Node::Leaf { start, count } => self.scan(query, start, count),
            Node::Identical { start, count } => self.measure(query, start, count),
            Node::Split { axis, low_max, high_min, ref children } => {
                let (past_low, before_high) = (query[axis] - low_max, high_min - query[axis]);
                let near = usize::from(past_low > before_high);
                self.visit(&children[near], query, cell_distance);
                let (old, new) = (self.offsets[axis], past_low.max(before_high));
                let far_distance = cell_distance
                    + (new - old) * if self.tree.norm == Norm::Squared { new + old } else { 1.0 };
                if far_distance <= self.limit {
                    self.offsets[axis] = new;
                    self.visit(&children[1 - near], query, far_distance);
                    self.offsets[axis] = old;
                }
            }
        }
    }

    #[inline]
    fn scan(&mut self, query: &[f64], start: u32, count: u32) {
        let (values, mut distances) =
            (&self.tree.values[start as usize * query.len()..], [0.0; LEAF_SIZE]);
        let mut near = leaf_distances(
            values,
            count as usize,
            query,
            self.tree.norm,
            self.limit,
            &mut distances,
        );
        while near != 0 {
            let place = near.trailing_zeros();
            near &= near - 1;
            if distances[place as usize] <= self.limit {
                self.insert(Run {
                    distance: distances[place as usize],
                    start: start + place,
                    count: 1,
                });
            }
        }
    }

    #[inline]
    fn measure(&mut self, query: &[f64], start: u32, count: u32) {
        let point = &self.tree.values[start as usize * query.len()..];
        let distance = match self.tree.norm {
            Norm::Squared => squared_distance(query, point),
            Norm::Absolute => query.iter().zip(point).map(|(a, b)| (a - b).abs()).sum(),
        };
        if distance <= self.limit {
            self.insert(Run { distance, start, count });
        }
    }

    fn insert(&mut self, run: Run) {
        let mut place = self.runs.len();
        self.runs.push(run);
        self.held += run.count as usize;
        if self.wanted > LONG_LIST {
            if self.held >= self.next_pruning {
                self.sort_and_prune();
            }
            return;
        }
        while place > 0 && self.runs[place - 1].distance > run.distance {
            self.runs[place] = self.runs[place - 1];
            place -= 1;
        }
        self.runs[place] = run;
        self.prune();
    }

    fn sort_and_prune(&mut self) {
        self.runs.sort_by(|a, b| a.distance.total_cmp(&b.distance));
        self.prune();
        self.next_pruning = self.held + self.wanted / 2;
    }

    /// Drops the sorted runs that are not needed, and looks no farther than the rest.
    #[inline]
    fn prune(&mut self) {
        if self.held < self.wanted {
            return;
        }
        let (mut last, mut within) = (self.runs.len() - 1, self.held);
        while within - self.runs[last].count as usize >= self.wanted {
            within -= self.runs[last].count as usize;
            last -= 1;
        }
        self.limit = tie_limit(self.runs[last].distance);
        while let Some(beyond) = self.runs.last().filter(|run| run.distance > self.limit) {
            self.held -= beyond.count as usize;
            self.runs.pop();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Seed;
    use rand::Rng;

    #[test]
    fn the_search_finds_what_brute_force_finds_ties_included() {
        let mut rng = Seed(1).generator();
        for (dimension, grid) in [(0, 1), (1, 7), (2, 3), (3, 1000), (4, 5), (7, 2), (6, 1000)] {
            let mut draw = |_, _| f64::from(rng.random_range(0..grid));
            let points = Points::from_fn(700, dimension, &mut draw);
            let queries = Points::from_fn(40, dimension, &mut draw);
            let tree = KdTree::new(points.clone(), Norm::Squared, Runtime::serial()).unwrap();
            for (index, wanted) in (0..40).zip([1, 5, 60, 200, 700].into_iter().cycle()) {
                let distance =
                    |i: u32| squared_distance(queries.row(index), points.row(i as usize));
                let mut all: Vec<f64> = (0..700).map(distance).collect();
                all.sort_by(f64::total_cmp);
                let expected: Vec<u32> =
                    (0..700).filter(|&i| distance(i) <= all[wanted - 1]).collect();
                let mut found: Vec<u32> = Search::new(&tree, wanted)
                    .nearest(queries.row(index))
                    .iter()
                    .flat_map(|run| run.start..run.start + run.count)
                    .map(|position| tree.order()[position as usize])
                    .collect();
                found.sort_unstable();
                assert_eq!(found, expected);
            }
        }
    }
}
