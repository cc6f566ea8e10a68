//! The flight phase of the cube method (Deville and Tillé 2004) on a moving window of units
//! (Chauvet and Tillé 2006).
//!
//! Each round finds a basis of the directions that keep the stratum sizes and the balancing
//! totals of the window, then walks along one after another. When a unit is decided, the basis is
//! restricted to the directions that leave it alone. A step costs O(q^2), and because every round
//! starts from the data, rounding errors do not build up.

use crate::Generator;
use crate::numerics::linalg::add_scaled;
use rand::Rng;

/// A probability this close to zero or one is decided.
const DECIDED: f64 = 1e-10;
/// A pivot below this share of its variable's magnitude is rounding error.
const PIVOT_TOLERANCE: f64 = 1e-13;
/// The fewest directions worth the elimination that finds them.
const DIRECTIONS_PER_ROUND: usize = 8;

/// A unit on its way to probability zero or one.
#[derive(Debug, Clone, Copy)]
pub struct Unit {
    pub id: usize,
    pub stratum: usize,
    pub probability: f64,
}

/// What flights leave behind.
#[derive(Debug, Default)]
pub struct Outcome {
    pub selected: Vec<Unit>,
    /// Each stratum is contiguous.
    pub undecided: Vec<Unit>,
}

impl Outcome {
    /// Records the unit if it is selected, and says whether it is still undecided.
    #[inline]
    pub fn admit(selected: &mut Vec<Unit>, unit: &Unit) -> bool {
        let decided = at_bound(unit.probability);
        if decided && unit.probability > 0.5 {
            selected.push(*unit);
        }
        !decided
    }
}

#[inline]
fn at_bound(probability: f64) -> bool {
    (probability - 0.5).abs() >= 0.5 - DECIDED
}

/// Buffers that successive flights reuse.
#[derive(Debug, Default)]
pub struct Flight {
    window: Vec<Unit>,
    /// The balancing values of the window, unit after unit.
    values: Vec<f64>,
    /// Each unit of the window that is not the first of its stratum, with that first one.
    moves: Vec<(usize, usize)>,
    /// Variables by moves: how shifting probability within a stratum changes each total.
    effects: Vec<f64>,
    /// The variable on which each move is a pivot.
    pivot_of_move: Vec<Option<usize>>,
    /// Directions by units of the window.
    directions: Vec<f64>,
    probabilities: Vec<f64>,
}

impl Flight {
    /// Flies until no direction is left. `units` are undecided, with each stratum contiguous;
    /// `load` writes a unit's first `variables` balancing values, already divided by its
    /// inclusion probability.
    pub fn run(
        &mut self,
        units: &[Unit],
        variables: usize,
        load: impl Fn(&Unit, &mut [f64]),
        rng: &mut Generator,
        outcome: &mut Outcome,
    ) {
        let wanted = variables + variables.max(DIRECTIONS_PER_ROUND);
        let mut waiting = units.iter().peekable();
        self.window.clear();
        self.values.clear();
        self.moves.clear();
        loop {
            while self.moves.len() < wanted {
                let Some(unit) = waiting.next() else { break };
                self.window.push(*unit);
                let start = self.values.len();
                self.values.resize(start + variables, 0.0);
                load(unit, &mut self.values[start..]);
                self.add_move(self.window.len() - 1);
            }
            self.eliminate(variables);
            if self.pivot_of_move.iter().all(Option::is_some) {
                break;
            }
            self.build_directions();
            self.walk(rng);
            self.retire(variables, waiting.peek().map(|unit| unit.stratum), outcome);
        }
        outcome.undecided.extend_from_slice(&self.window);
    }

    /// Pairs a unit of the window with the first of its stratum, unless it is that one.
    #[inline]
    fn add_move(&mut self, index: usize) {
        if index > 0 && self.window[index].stratum == self.window[index - 1].stratum {
            let first = match self.moves.last() {
                Some(&(previous, first)) if previous == index - 1 => first,
                _ => index - 1,
            };
            self.moves.push((index, first));
        }
    }

    /// Gauss-Jordan elimination of the effects. A variable without a pivot is constant within
    /// strata or collinear with others in this window, and constrains nothing.
    fn eliminate(&mut self, variables: usize) {
        let width = self.moves.len();
        self.pivot_of_move.clear();
        self.pivot_of_move.resize(width, None);
        if width == 0 {
            return;
        }
        self.effects.clear();
        for variable in 0..variables {
            let value = |unit: usize| self.values[unit * variables + variable];
            let size = (0..self.window.len()).map(|unit| value(unit).abs()).fold(0.0, larger);
            let scale = if size > f64::MIN_POSITIVE { 1.0 / size } else { 0.0 };
            let effect = |&(unit, first): &(usize, usize)| (value(unit) - value(first)) * scale;
            self.effects.extend(self.moves.iter().map(effect));
        }
        for variable in 0..variables {
            let (before, rest) = self.effects.split_at_mut(variable * width);
            let (row, after) = rest.split_at_mut(width);
            let Some(pivot) = largest(row.iter().copied(), PIVOT_TOLERANCE) else { continue };
            let scale = 1.0 / row[pivot];
            row.iter_mut().for_each(|value| *value *= scale);
            row[pivot] = 1.0;
            for other in before.chunks_exact_mut(width).chain(after.chunks_exact_mut(width)) {
                add_scaled(other, -other[pivot], row);
            }
            self.pivot_of_move[pivot] = Some(variable);
        }
    }

    /// One direction for each move that is no pivot: the move, less the pivots that undo it.
    fn build_directions(&mut self) {
        let (length, width) = (self.window.len(), self.moves.len());
        self.directions.clear();
        for free in (0..width).rev().filter(|&index| self.pivot_of_move[index].is_none()) {
            let start = self.directions.len();
            self.directions.resize(start + length, 0.0);
            let direction = &mut self.directions[start..];
            let (unit, first) = self.moves[free];
            direction[unit] = 1.0;
            direction[first] = -1.0;
            for (&(unit, first), pivot) in self.moves.iter().zip(&self.pivot_of_move) {
                if let Some(variable) = pivot {
                    let amount = self.effects[variable * width + free];
                    direction[unit] -= amount;
                    direction[first] += amount;
                }
            }
        }
    }

    /// Uses up the directions, each step a martingale that decides at least one unit.
    fn walk(&mut self, rng: &mut Generator) {
        let length = self.window.len();
        self.probabilities.clear();
        self.probabilities.extend(self.window.iter().map(|unit| unit.probability));
        while !self.directions.is_empty() {
            let direction = &self.directions[self.directions.len() - length..];
            // The reciprocals of the longest steps forward and back. A decided unit gives 0/0,
            // which loses every comparison.
            let (mut forward, mut back) = (0.0, 0.0);
            for (&speed, &probability) in direction.iter().zip(&self.probabilities) {
                let (to_one, to_zero) = (speed / (1.0 - probability), speed / probability);
                forward = larger(larger(forward, to_one), -to_zero);
                back = larger(larger(back, -to_one), to_zero);
            }
            let goes_forward = rng.random::<f64>() * (forward + back) < forward;
            let step = if goes_forward { 1.0 / forward } else { -1.0 / back };
            let remaining = self.directions.len();
            if step.is_finite() {
                add_scaled(&mut self.probabilities, step, direction);
            }
            for unit in 0..length {
                let probability = self.probabilities[unit];
                if at_bound(probability) & !at_bound(self.window[unit].probability) {
                    self.probabilities[unit] = if probability > 0.5 { 1.0 } else { 0.0 };
                    self.window[unit].probability = self.probabilities[unit];
                    restrict(&mut self.directions, length, unit);
                }
            }
            self.directions.truncate(remaining - length);
        }
        for (unit, &probability) in self.window.iter_mut().zip(&self.probabilities) {
            unit.probability = probability;
        }
    }

    /// Removes decided units from the window, and those left alone in a finished stratum.
    fn retire(&mut self, variables: usize, next_stratum: Option<usize>, outcome: &mut Outcome) {
        let mut kept = 0;
        self.moves.clear();
        for index in 0..self.window.len() {
            let unit = self.window[index];
            if Outcome::admit(&mut outcome.selected, &unit) {
                self.window[kept] = unit;
                self.values
                    .copy_within(index * variables..(index + 1) * variables, kept * variables);
                self.add_move(kept);
                kept += 1;
            }
            let stratum_ends = self.window.get(index + 1).map(|next| next.stratum).or(next_stratum)
                != Some(unit.stratum);
            let alone = kept > 0
                && self.window[kept - 1].stratum == unit.stratum
                && self.moves.last().is_none_or(|&(last, _)| last != kept - 1);
            if stratum_ends && alone {
                kept -= 1;
                outcome.undecided.push(self.window[kept]);
            }
        }
        self.window.truncate(kept);
        self.values.truncate(kept * variables);
    }
}

/// Keeps the directions that do not move `unit`. Eliminating with the one that moves it most
/// keeps the basis well conditioned.
fn restrict(directions: &mut Vec<f64>, length: usize, unit: usize) {
    let speeds = directions.chunks_exact(length).map(|direction| direction[unit]);
    let Some(pivot) = largest(speeds, 0.0) else { return };
    let last = directions.len() - length;
    let (others, used) = directions.split_at_mut(last);
    if pivot * length < last {
        others[pivot * length..][..length].swap_with_slice(used);
    }
    let scale = -1.0 / used[unit];
    for other in others.chunks_exact_mut(length) {
        add_scaled(other, other[unit] * scale, used);
        other[unit] = 0.0;
    }
    directions.truncate(last);
}

/// The index of the largest absolute value, if it exceeds `floor`.
#[inline]
fn largest(values: impl Iterator<Item = f64>, floor: f64) -> Option<usize> {
    let (mut best, mut size) = (usize::MAX, floor);
    for (index, value) in values.enumerate() {
        if value.abs() > size {
            (best, size) = (index, value.abs());
        }
    }
    (best != usize::MAX).then_some(best)
}

/// The larger value, or `current` if `candidate` is NaN.
#[inline]
fn larger(current: f64, candidate: f64) -> f64 {
    if candidate > current { candidate } else { current }
}
