//! Reproducible random streams.

use rand::{Rng, SeedableRng};

/// A generator whose output is the same on every platform.
pub type Generator = rand_xoshiro::Xoshiro256PlusPlus;

/// A node in a tree of random streams. Each piece of parallel work derives its stream from its
/// own index, never from the thread that happens to run it.
#[derive(Debug, Clone, Copy)]
pub struct Seed(pub u64);

impl Seed {
    /// The independent stream number `index` below this one.
    pub fn child(self, index: usize) -> Self {
        use rand::RngCore;
        let parent = rand_xoshiro::SplitMix64::seed_from_u64(self.0).next_u64();
        Self(rand_xoshiro::SplitMix64::seed_from_u64(parent ^ index as u64).next_u64())
    }

    pub fn generator(self) -> Generator {
        Generator::seed_from_u64(self.0)
    }
}

/// Two different numbers below `count`, or the only one twice.
pub(crate) fn distinct_pair(count: usize, rng: &mut Generator) -> [usize; 2] {
    let first = rng.random_range(0..count);
    [first, (first + rng.random_range(1..count.max(2))) % count]
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::collections::HashSet;

    #[test]
    fn paths_through_the_tree_give_distinct_streams() {
        let leaves: HashSet<u64> = (0..8u64)
            .flat_map(|root| (0..1600).map(move |i| Seed(root).child(i / 40).child(i % 40).0))
            .collect();
        assert_eq!(leaves.len(), 8 * 1600);
    }
}
