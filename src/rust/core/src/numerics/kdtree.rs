//! A tree of points in which to search for nearest neighbours (Friedman, Bentley and Finkel 1977).
//!
//! Identical points always share a leaf and are measured once, so heavy ties make a search
//! faster rather than slower.

use super::linalg::{Points, squared_distance};
use crate::{Result, Runtime, memory};
use std::ops::Range;

pub(super) const LEAF_SIZE: usize = 24;
const PIVOT_SAMPLE: usize = 31;
const PARALLEL_SIZE: usize = 20_000;

/// What a difference along one axis adds to the distance.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Norm {
    Squared,
    Absolute,
}

impl Norm {
    /// From `query` to the point with which `values` begin.
    #[inline]
    pub(super) fn distance(self, query: &[f64], values: &[f64]) -> f64 {
        match self {
            Self::Squared => squared_distance(query, values),
            Self::Absolute => query.iter().zip(values).map(|(a, b)| (a - b).abs()).sum(),
        }
    }
}

#[derive(Debug)]
pub(super) enum Node {
    Leaf { start: u32, count: u32 },
    Identical { start: u32, count: u32 },
    Split { axis: usize, low_max: f64, high_min: f64, children: Box<[Node; 2]> },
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

    pub(super) fn norm(&self) -> Norm {
        self.norm
    }

    pub(super) fn root(&self) -> &Node {
        &self.root
    }

    /// The coordinates of the leaf that begins at this position, and whatever follows them.
    #[inline]
    pub(super) fn values_from(&self, start: u32) -> &[f64] {
        &self.values[start as usize * self.dimension..]
    }

    /// The points in the tree's order, with one for a leaf of identical points, and the positions
    /// that each stands for.
    pub(super) fn distinct_points(&self) -> (Points, Vec<Range<u32>>) {
        memory::claim::<f64>(self.values.len());
        let (mut points, mut positions) = (Points::zeros(0, self.dimension), Vec::new());
        let mut waiting = vec![&self.root];
        while let Some(node) = waiting.pop() {
            match *node {
                Node::Split { ref children, .. } => waiting.extend(children.iter().rev()),
                Node::Identical { start, count } => {
                    points.push().copy_from_slice(&self.values_from(start)[..self.dimension]);
                    positions.push(start..start + count);
                }
                Node::Leaf { start, count } => {
                    for place in 0..count {
                        let own = self.values_from(start)[place as usize..].iter();
                        let axes = points.push().iter_mut();
                        axes.zip(own.step_by(count as usize)).for_each(|(to, from)| *to = *from);
                        positions.push(start + place..start + place + 1);
                    }
                }
            }
        }
        (points, positions)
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

/// The median along an axis of a few evenly spaced points.
pub(super) fn rough_median(values: &[f64], dimension: usize, axis: usize) -> f64 {
    let count = values.len() / dimension;
    let mut sample: [f64; PIVOT_SAMPLE] =
        std::array::from_fn(|i| values[(i * count / PIVOT_SAMPLE) * dimension + axis]);
    *sample.select_nth_unstable_by(PIVOT_SAMPLE / 2, f64::total_cmp).1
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
    let pivot = rough_median(values, dimension, axis);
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
