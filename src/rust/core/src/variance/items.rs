//! What the imputers add to the ingredients of the analytic variance.

use super::analytic::Analysis;
use super::bias::BiasPart;
use super::columns::{Column, Columns, Entries};
use super::domain_parts::{BatchPart, Setting, parts_of};
use super::quadratic::Shares;
use super::recipients::{DomainMatrices, Draws};
use crate::estimation::{File, Total};
use crate::memory;
use crate::{Result, Runtime};
use nalgebra::DMatrix;

/// The parts of so many imputers are held before they are added up.
const IMPUTERS_AT_ONCE: usize = 32;

/// The sums over all imputers, with a column or an element for each total.
pub struct Items {
    /// W_i e_i.
    pub implied: Columns,
    /// d_i e_i.
    pub own: Columns,
    pub rest: Sums,
}

/// The part of [`Items`] that needs no sorting by row.
pub struct Sums {
    /// What to add to the observed values, apart from the shared columns.
    pub linearised: Vec<Entries>,
    /// See [`BatchPart::design_factor`]. There is one for each shared column.
    pub design_factors: Vec<f64>,
    pub biases: Vec<BiasPart>,
    pub recipients: Shares,
    pub restored: Option<DMatrix<f64>>,
    pub draws: Draws,
}

struct Collector {
    implied: Vec<Entries>,
    own: Vec<Entries>,
    /// Each with its factor in each total.
    shared: Vec<(Column, Vec<f64>)>,
    sums: Sums,
}

impl Items {
    /// `fractions` are the [`super::item_fractions`].
    pub fn new(
        analysis: &Analysis,
        file: &File,
        totals: &[Total],
        fractions: &[f64],
        runtime: Runtime,
    ) -> Result<Self> {
        let (imputers, first_imputers) = (analysis.imputers.len(), first_imputers(analysis, file));
        let has_fractions = fractions.iter().any(|&fraction| fraction > 0.0);
        let setting = Setting { analysis, file, totals, fractions, has_fractions, first_imputers };
        let mut collector = Collector::new(totals.len());
        for first in (0..imputers).step_by(IMPUTERS_AT_ONCE) {
            let count = IMPUTERS_AT_ONCE.min(imputers - first);
            let found = runtime.map(count, |own| parts_of(&setting, first + own, runtime))?;
            found.into_iter().flatten().for_each(|batch| collector.add(batch));
        }
        let Collector { implied, own, shared, sums } = collector;
        let mut implied = Columns::from_entries(implied, runtime)?;
        shared.into_iter().for_each(|(column, loadings)| implied.share(column, &loadings));
        Ok(Self { implied, own: Columns::from_entries(own, runtime)?, rest: sums })
    }
}

/// See [`Setting::first_imputers`].
fn first_imputers(analysis: &Analysis, file: &File) -> Vec<Vec<u32>> {
    let mut first = vec![Vec::new(); file.variables.len()];
    for (index, imputer) in analysis.imputers.iter().enumerate().rev() {
        let class = imputer.class();
        for target in class.targets.iter().filter(|own| !file.variables[own.variable].is_empty()) {
            let own = &mut first[target.variable];
            own.resize(class.weights.len(), u32::MAX);
            class.respondents.iter().for_each(|&row| own[row] = index as u32);
        }
    }
    first
}

impl Collector {
    fn new(totals: usize) -> Self {
        let empty = || vec![Entries::default(); totals];
        let sums = Sums {
            linearised: empty(),
            design_factors: Vec::new(),
            biases: vec![BiasPart::default(); totals],
            recipients: Shares::default(),
            restored: None,
            draws: Draws::Constant,
        };
        Self { implied: empty(), own: empty(), shared: Vec::new(), sums }
    }

    fn add(&mut self, batch: BatchPart) {
        let (first, totals) = (self.shared.len(), self.implied.len());
        self.shared.extend(batch.shared.into_iter().map(|column| (column, vec![0.0; totals])));
        self.sums.design_factors.resize(self.shared.len(), batch.design_factor);
        batch.matrices.iter().for_each(|domain| self.add_matrices(domain));
        for (part, bias) in batch.totals.iter().zip(batch.biases) {
            self.sums.biases[part.total].add(bias);
        }
        for part in batch.totals {
            self.sums.linearised[part.total].append(part.linearised);
            self.implied[part.total].append(part.implied);
            self.own[part.total].append(part.own);
            for (column, loading) in part.loadings {
                self.shared[first + column].1[part.total] = loading;
            }
        }
    }

    fn add_matrices(&mut self, domain: &DomainMatrices) {
        let size = self.implied.len();
        let zeros = || DMatrix::from_vec(size, size, memory::filled(0.0, size * size));
        let add = |whole: &mut DMatrix<f64>, block: &DMatrix<f64>, factor: f64| {
            for (j, &column) in domain.totals.iter().enumerate() {
                for (i, &row) in domain.totals.iter().enumerate() {
                    whole[(row, column)] += factor * block[(i, j)];
                }
            }
        };
        let Sums { recipients, restored, draws, .. } = &mut self.sums;
        for (whole, block) in recipients.0.iter_mut().zip(&domain.unseen) {
            block.iter().for_each(|block| add(whole.get_or_insert_with(zeros), block, 1.0));
        }
        if let [_, Some(kept)] = &domain.unseen {
            add(restored.get_or_insert_with(zeros), kept, domain.correction);
        }
        match (&domain.draws, &mut *draws) {
            (Draws::Constant, _) | (_, Draws::WithoutClosedForm) => {}
            (Draws::WithoutClosedForm, _) => *draws = Draws::WithoutClosedForm,
            (Draws::Covariance(block), Draws::Covariance(whole)) => add(whole, block, 1.0),
            (Draws::Covariance(block), Draws::Constant) => {
                let mut whole = zeros();
                add(&mut whole, block, 1.0);
                *draws = Draws::Covariance(whole);
            }
        }
    }
}
