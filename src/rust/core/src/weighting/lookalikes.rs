//! The respondent after whom a unit joins a mixture's component: a random one of its k nearest.

use crate::imputation::space::Space;
use crate::numerics::linalg::squared_distance;
use crate::numerics::neighbours::Neighbours;
use crate::{Result, Runtime, Seed};
use rand::Rng;

/// Neighbours kept in reserve for replicates that leave the nearest ones out.
const SPARE_NEIGHBOURS: usize = 5;
/// No search takes squared distances in this ratio for a tie.
const CLEARLY_FURTHER: f64 = 1.0 + 1e-8;

#[derive(Debug)]
pub struct Lookalikes {
    /// The units from this one on have neighbours. The respondents come first among the units.
    first_seeker: usize,
    /// For each seeker, its nearest respondents and which of the first k it takes after.
    lists: Neighbours,
    choices: Vec<usize>,
}

impl Lookalikes {
    /// For every unit, whichever respondents are left out.
    pub fn of_all(space: &Space, k: usize, seed: Seed, runtime: Runtime) -> Result<Self> {
        Ok(Self::new(0, search(space, 0, k + SPARE_NEIGHBOURS, seed, runtime)?, k, seed))
    }

    /// The same for the nonrespondents alone, if no respondent is left out.
    pub fn of_recipients(space: &Space, k: usize, seed: Seed, runtime: Runtime) -> Result<Self> {
        let first = space.respondents;
        let mut lists = search(space, first, k + 1, seed, runtime)?;
        // How a unit's ties are broken depends on its place among all who search.
        if has_ties(space, first, &lists) {
            lists = search(space, 0, k, seed, runtime)?;
            lists.positions.drain(..first * lists.width);
        }
        Ok(Self::new(first, lists, k, seed))
    }

    fn new(first_seeker: usize, lists: Neighbours, k: usize, seed: Seed) -> Self {
        let mut rng = seed.child(1).generator();
        let units = first_seeker + lists.positions.len() / lists.width;
        let mut choices: Vec<usize> = (0..units).map(|_| rng.random_range(0..k)).collect();
        Self { first_seeker, lists, choices: choices.split_off(first_seeker) }
    }

    /// The seeker's choice among the other respondents that are usable.
    #[inline]
    pub fn chosen(&self, seeker: usize, is_usable: impl Fn(usize) -> bool) -> usize {
        let list = self.lists.of(seeker);
        let others = list.iter().map(|&i| i as usize).filter(|&i| i != self.first_seeker + seeker);
        let usable = others.filter(|&i| is_usable(i));
        usable.take(self.choices[seeker] + 1).last().unwrap_or(list[0] as usize)
    }
}

/// The `width` nearest respondents of the units from `first` on.
fn search(
    space: &Space,
    first: usize,
    width: usize,
    seed: Seed,
    runtime: Runtime,
) -> Result<Neighbours> {
    let units: Vec<u32> = (0..space.whitened.count() as u32).collect();
    let index = space.index(&units[..space.respondents], &units[first..], runtime)?;
    Ok(index.resolve(&index.search(width, seed.child(0), runtime)?))
}

/// Whether two neighbours in some list may be equally far.
fn has_ties(space: &Space, first: usize, lists: &Neighbours) -> bool {
    let points = &space.whitened;
    (first..).zip(lists.positions.chunks_exact(lists.width)).any(|(unit, list)| {
        let distance = |i: u32| squared_distance(points.row(unit), points.row(i as usize));
        list.windows(2).any(|pair| distance(pair[1]) <= CLEARLY_FURTHER * distance(pair[0]))
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::imputation::Class;
    use crate::numerics::linalg::Points;

    #[test]
    fn nonrespondents_choose_the_same_with_and_without_the_others() {
        let (mut rng, runtime) = (Seed(1).generator(), Runtime::serial());
        for (respondents, units) in [(200, 300), (2, 30), (30, 30)] {
            let (respondents, recipients) =
                ((0..respondents).collect(), (respondents..units).collect());
            let class =
                Class { respondents, recipients, targets: Vec::new(), weights: &[1.0; 300] };
            for (values, k) in [(5, 1), (5, 4), (1 << 30, 1), (1 << 30, 4)] {
                let points = Points::from_fn(units, 2, |_, _| rng.random_range(0..values).into());
                let space = Space::of_points(points, &class);
                let all = Lookalikes::of_all(&space, k, Seed(2), runtime).unwrap();
                let few = Lookalikes::of_recipients(&space, k, Seed(2), runtime).unwrap();
                for (seeker, &unit) in class.recipients.iter().enumerate() {
                    assert_eq!(few.chosen(seeker, |_| true), all.chosen(unit, |_| true));
                }
            }
        }
    }
}
