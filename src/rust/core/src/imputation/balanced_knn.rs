//! Balanced k-nearest neighbour imputation (Hasler 2015, chapter 3).

use super::donors::{DonorTable, donated};
use super::local_model::LocalModel;
use super::space::{Index, Space};
use super::tilting::{Tilt, Tilting};
use super::{Class, Draw, Feature, Fit, Imputer, OutcomeModel};
use crate::numerics::linalg::Points;
use crate::numerics::neighbours::Neighbours;
use crate::{Error, Result, Runtime, Seed};
use std::borrow::Cow;

/// Where no k balances, a larger one must cut the gap by this factor to be worth its distance.
const WORTHWHILE: f64 = 1.1;

#[derive(Debug, Clone, Copy)]
pub enum Neighbourhood {
    Fixed(usize),
    /// The smallest k that allows balance (section 3.4.4), up to a limit.
    Smallest {
        limit: usize,
    },
}

#[derive(Debug)]
pub struct Probabilities {
    pub table: DonorTable,
    pub balanced: bool,
}

/// The donor probabilities of Algorithm 3.1, or those closest to balance if there are none.
pub fn donor_probabilities(
    space: &Space,
    class: &Class,
    neighbourhood: Neighbourhood,
    seed: Seed,
    runtime: Runtime,
) -> Result<Probabilities> {
    let respondents: Vec<u32> = (0..space.respondents as u32).collect();
    let problem =
        Problem::new(space, &respondents, &recipient_weights(class, class.weights), runtime)?;
    let (lists, k, tilt) = match neighbourhood {
        Neighbourhood::Fixed(k) => {
            let lists = problem.index.search(k, seed, runtime)?;
            let tilt = problem.tilting(&lists, lists.width).balance(runtime)?;
            let k = lists.width;
            (lists, k, tilt)
        }
        Neighbourhood::Smallest { limit } => problem.smallest_k(limit, seed, runtime)?,
    };
    let balanced = tilt.is_some();
    let (k, tilt) = match (tilt, neighbourhood) {
        (Some(tilt), _) => (k, tilt),
        (None, Neighbourhood::Fixed(_)) => (k, problem.tilting(&lists, k).closest(runtime)?),
        (None, Neighbourhood::Smallest { .. }) => problem.closest_k(&lists, runtime)?,
    };
    Ok(Probabilities {
        table: problem.table(problem.tilting(&lists, k), &tilt, runtime)?,
        balanced,
    })
}

fn recipient_weights(class: &Class, weights: &[f64]) -> Vec<f64> {
    class.recipients.iter().map(|&row| weights[row].max(0.0)).collect()
}

/// The class in the order of its search index.
struct Problem {
    index: Index,
    donors: Points,
    recipients: Points,
    shares: Vec<f64>,
}

impl Problem {
    fn new(space: &Space, candidates: &[u32], weights: &[f64], runtime: Runtime) -> Result<Self> {
        let index = space.index(candidates, &space.recipients(), runtime)?;
        let total = weights.iter().sum::<f64>().max(f64::MIN_POSITIVE);
        let seekers = || index.seekers.iter().map(|&seeker| seeker as usize);
        Ok(Self {
            donors: space.whitened.select(index.candidates.iter().map(|&point| point as usize)),
            recipients: space.whitened.select(seekers().map(|seeker| space.respondents + seeker)),
            shares: seekers().map(|seeker| weights[seeker] / total).collect(),
            index,
        })
    }

    fn tilting<'a>(&'a self, lists: &'a Neighbours, k: usize) -> Tilting<'a> {
        let Self { donors, recipients, shares, .. } = self;
        Tilting { donors, recipients, shares, lists, k, base: None }
    }

    fn table(&self, tilting: Tilting, tilt: &Tilt, runtime: Runtime) -> Result<DonorTable> {
        Ok(DonorTable {
            width: tilting.k,
            donors: self.index.resolve(&tilting.lists.truncate(tilting.k)).positions,
            probabilities: self.index.by_seeker(&tilting.probabilities(tilt, runtime)?, tilting.k),
        })
    }

    /// Doubles k until it balances, then bisects: what k allows, every larger one allows too.
    fn smallest_k(
        &self,
        limit: usize,
        seed: Seed,
        runtime: Runtime,
    ) -> Result<(Neighbours, usize, Option<Tilt>)> {
        let limit = limit.min(self.donors.count());
        // Inequality (3.16) rules out a single neighbour.
        let (mut too_few, mut k) = (1, limit.min(2));
        let mut lists = self.index.search(limit.min(4), seed, runtime)?;
        let mut tilt = loop {
            if k > lists.width {
                lists = self.index.search(k, seed, runtime)?;
            }
            match self.tilting(&lists, k).balance(runtime)? {
                Some(tilt) => break tilt,
                None if k == limit => return Ok((lists, k, None)),
                None => (too_few, k) = (k, limit.min(2 * k)),
            }
        };
        while k > too_few + 1 {
            let middle = (too_few + k) / 2;
            match self.tilting(&lists, middle).balance(runtime)? {
                Some(found) => (k, tilt) = (middle, found),
                None => too_few = middle,
            }
        }
        Ok((lists, k, Some(tilt)))
    }

    /// The first of 2, 4, 8, ... neighbours that gets nearly as close as the whole lists do.
    fn closest_k(&self, lists: &Neighbours, runtime: Runtime) -> Result<(usize, Tilt)> {
        let best = self.tilting(lists, lists.width).closest(runtime)?;
        for k in (1..).map(|power| 1 << power).take_while(|&k| k < lists.width) {
            let tilt = self.tilting(lists, k).closest(runtime)?;
            if tilt.gap <= WORTHWHILE * best.gap {
                return Ok((k, tilt));
            }
        }
        Ok((lists.width, best))
    }
}

/// A class with its donor probabilities.
#[derive(Debug)]
pub struct BalancedKnn<'a> {
    pub class: Class<'a>,
    pub space: Space,
    pub table: DonorTable,
    /// Whether k was chosen by the data, and so may grow in a replicate.
    pub k_is_free: bool,
}

impl BalancedKnn<'_> {
    pub fn draw_donors(&self, seed: Seed, runtime: Runtime) -> Result<Vec<u32>> {
        let weights = recipient_weights(&self.class, self.class.weights);
        self.table.draw_balanced(&self.space.whitened, &weights, seed, runtime)
    }

    /// In a replicate a respondent counts as often as its weight is multiplied, and a
    /// neighbourhood reaches out until it holds k respondents so counted.
    fn replicate_table(&self, weights: &[f64], seed: Seed, runtime: Runtime) -> Result<DonorTable> {
        let class = &self.class;
        let counts: Vec<f64> =
            class.respondents.iter().map(|&i| weights[i] / class.weights[i]).collect();
        let present: Vec<u32> = (0..).zip(&counts).filter(|c| *c.1 > 0.0).map(|c| c.0).collect();
        if present.is_empty() {
            return Err(Error::NoRespondents);
        }
        let problem =
            Problem::new(&self.space, &present, &recipient_weights(class, weights), runtime)?;
        let mut k = self.table.width;
        loop {
            let lists = problem.index.search(2 * k + 8, seed, runtime)?;
            let mut base = Vec::with_capacity(lists.positions.len());
            for list in lists.positions.chunks_exact(lists.width) {
                let mut room = k as f64;
                base.extend(list.iter().map(|&position| {
                    let taken =
                        counts[problem.index.candidates[position as usize] as usize].min(room);
                    room -= taken;
                    taken
                }));
            }
            let tilting = Tilting { base: Some(&base), ..problem.tilting(&lists, lists.width) };
            let tilt = match tilting.balance(runtime)? {
                Some(tilt) => tilt,
                None if self.k_is_free && k < 4 * self.table.width => {
                    k *= 2;
                    continue;
                }
                None => tilting.closest(runtime)?,
            };
            return problem.table(tilting, &tilt, runtime);
        }
    }
}

impl Imputer for BalancedKnn<'_> {
    fn class(&self) -> &Class<'_> {
        &self.class
    }

    fn is_random(&self) -> bool {
        true
    }

    /// Not with a fixed number of neighbours (Abadie and Imbens 2008).
    fn refit_is_consistent(&self) -> bool {
        false
    }

    fn fitted(&self) -> Box<dyn Fit + '_> {
        let weights = recipient_weights(&self.class, self.class.weights);
        Box::new(Donation { imputer: self, table: Cow::Borrowed(&self.table), weights })
    }

    fn refit(&self, weights: &[f64], seed: Seed, runtime: Runtime) -> Result<Box<dyn Fit + '_>> {
        let table = Cow::Owned(self.replicate_table(weights, seed, runtime)?);
        Ok(Box::new(Donation {
            imputer: self,
            table,
            weights: recipient_weights(&self.class, weights),
        }))
    }

    fn implied_weights(&self, recipients: &[u32]) -> Vec<(u32, f64)> {
        self.table.implied_weights(&self.class, recipients)
    }

    fn outcome_model(&self, seed: Seed, runtime: Runtime) -> Result<Box<dyn OutcomeModel + '_>> {
        Ok(Box::new(LocalModel::new(&self.class, &self.space, &self.table, seed, runtime)?))
    }
}

struct Donation<'a> {
    imputer: &'a BalancedKnn<'a>,
    table: Cow<'a, DonorTable>,
    weights: Vec<f64>,
}

impl Fit for Donation<'_> {
    fn draw(&self, seed: Seed, runtime: Runtime) -> Result<Draw> {
        let auxiliaries = &self.imputer.space.whitened;
        let donors = self.table.draw_balanced(auxiliaries, &self.weights, seed, runtime)?;
        Ok(donated(&self.imputer.class, &donors))
    }

    fn expect(&self, target: usize, feature: Feature, recipient: usize) -> f64 {
        self.table.expect(&self.imputer.class, target, feature, recipient)
    }
}
