//! What one imputer adds to the totals of each domain.

use super::analytic::Analysis;
use super::bias::{BiasPart, StandIns};
use super::columns::{Column, Entries};
use super::totals::amounts;
use crate::estimation::{File, Partner, Total};
use crate::imputation::low_rank::LowRank;
use crate::imputation::{Feature, FittedMean, Imputer, OutcomeModel, RecipientSum};
use crate::{Result, Runtime};
use nalgebra::DMatrix;

/// What all imputers are linearised for.
pub struct Setting<'a> {
    pub analysis: &'a Analysis<'a>,
    pub file: &'a File<'a>,
    pub totals: &'a [Total<'a>],
    /// See [`super::item_fractions`].
    pub fractions: &'a [f64],
    pub has_fractions: bool,
    /// For each variable and row, the first imputer that has it as a respondent. Only that one
    /// counts the row's own residual.
    pub first_imputers: Vec<Vec<u32>>,
}

/// An imputer's part in the totals of some domains that need the same fitted means.
pub struct Batch {
    /// Columns that the domains' W_i e_i share.
    pub shared: Vec<Column>,
    /// What turns those into the respondents' part of the weighted linearised variable.
    pub design_factor: f64,
    pub domains: Vec<DomainPart>,
}

/// Its matrices have a row and a column for each of its `totals`.
pub struct DomainPart {
    pub totals: Vec<TotalPart>,
    /// The shares of sum_j d_j^2 sigma_j^2, unless they are zero.
    pub recipients: [Option<DMatrix<f64>>; 2],
    /// The n / (n - 1) of the imputer's class.
    pub correction: f64,
    pub draws: Draws,
}

pub enum Draws {
    Constant,
    Covariance(DMatrix<f64>),
    WithoutClosedForm,
}

#[derive(Default)]
pub struct TotalPart {
    pub total: usize,
    /// What to add to the observed values, apart from the shared columns.
    pub linearised: Entries,
    /// W_i e_i, apart from the shared columns.
    pub implied: Entries,
    /// Shared columns of the batch, with their factors.
    pub loadings: Vec<(usize, f64)>,
    /// d_i e_i.
    pub own: Entries,
    pub bias: BiasPart,
}

/// The totals of a domain that an imputer contributes to.
#[derive(Default)]
struct Domain<'a> {
    number: usize,
    /// The targets and features whose fitted means they need.
    features: Vec<(usize, Feature<'a>)>,
    groups: Vec<Group>,
}

/// The totals that have the same implied weights.
struct Group {
    partner: Option<Partner>,
    uses: Vec<Usage>,
}

/// A total, and which of its domain's features it has.
#[derive(Clone, Copy)]
struct Usage {
    total: usize,
    feature: usize,
}

/// The domains that have totals of an imputer's targets.
fn domains_of<'a>(imputer: &dyn Imputer, setting: &Setting<'a>) -> Vec<Domain<'a>> {
    let mut domains: Vec<_> =
        (0..setting.file.domains).map(|number| Domain { number, ..Domain::default() }).collect();
    for (index, total) in setting.totals.iter().enumerate() {
        let target = imputer.class().targets.iter().position(|t| t.variable == total.variable);
        let Some(target) = target.filter(|_| !total.takes_values_as_given()) else { continue };
        let Domain { features, groups, .. } = &mut domains[total.domain];
        let key = (target, total.feature);
        let feature = place_of(features, |own| *own == key, || key);
        let partner = total.partner;
        let group =
            place_of(groups, |own| own.partner == partner, || Group { partner, uses: Vec::new() });
        groups[group].uses.push(Usage { total: index, feature });
    }
    domains.retain(|domain| !domain.groups.is_empty());
    domains
}

/// The place of the first item that is wanted. A `new` one is added if none is.
fn place_of<T>(items: &mut Vec<T>, is_wanted: impl Fn(&T) -> bool, new: impl Fn() -> T) -> usize {
    items.iter().position(is_wanted).unwrap_or_else(|| {
        items.push(new());
        items.len() - 1
    })
}

/// The parts of the imputer that has this `index` in the analysis.
pub fn batches(setting: &Setting, index: usize, runtime: Runtime) -> Result<Vec<Batch>> {
    let imputer = LinearisedImputer::new(setting, index, runtime)?;
    let domains = domains_of(imputer.imputer, setting);
    let alike: Vec<_> = domains.chunk_by(|a, b| a.features == b.features).collect();
    runtime.map(alike.len(), |batch| imputer.batch(alike[batch], runtime))
}

/// One imputer, with its units sorted by domain.
pub struct LinearisedImputer<'a> {
    setting: &'a Setting<'a>,
    index: usize,
    pub imputer: &'a dyn Imputer,
    pub file: &'a File<'a>,
    pub model: Box<dyn OutcomeModel + 'a>,
    pub respondents: Vec<Vec<u32>>,
    pub recipients: Vec<Vec<u32>>,
    /// Makes up for the fit's shrinking of the residuals.
    pub inflation: f64,
    /// The same within a design variance, whose n / (n - 1) already does part of that.
    design_inflation: f64,
    stand_ins: Option<StandIns>,
}

/// What the domains of a batch have in common.
struct Fits<'a> {
    means: &'a [FittedMean],
    /// Given if the implied weights go into shared columns.
    low_rank: Option<&'a dyn LowRank>,
}

impl<'a> LinearisedImputer<'a> {
    fn new(setting: &'a Setting, index: usize, runtime: Runtime) -> Result<Self> {
        let (analysis, file) = (setting.analysis, setting.file);
        let imputer = analysis.imputers[index];
        let class = imputer.class();
        let model = imputer.outcome_model(analysis.seed.child(index), runtime)?;
        let by_domain = |rows: &[usize]| file.by_domain(rows.iter().copied());
        let (stand_ins, (respondents, recipients)) = runtime.join(
            || {
                analysis
                    .bias
                    .as_ref()
                    .map(|asked| StandIns::new(class, &*model, &asked.terms[index]))
            },
            || (by_domain(&class.respondents), by_domain(&class.recipients)),
        );
        let (count, freedom) = (class.respondents.len() as f64, model.degrees_of_freedom());
        let inflation = (count / (count - freedom).max(1.0)).sqrt();
        let left = (1.0 - freedom / (count + class.recipients.len() as f64)).sqrt();
        Ok(Self {
            design_inflation: (inflation * left).max(1.0),
            setting,
            index,
            imputer,
            file,
            model,
            respondents,
            recipients,
            inflation,
            stand_ins,
        })
    }

    fn batch(&self, domains: &[Domain], runtime: Runtime) -> Result<Batch> {
        let features = &domains[0].features[..];
        let means = runtime
            .map(features.len(), |own| Ok(self.model.mean(features[own].0, features[own].1)))?;
        let low_rank = self.imputer.low_rank().filter(|own| self.sharing_pays(own.rank(), domains));
        let fits = Fits { means: &means, low_rank };
        let covariance = self.model.residual_covariance(features, &means);
        let check = self.stand_ins.as_ref().map(|own| own.check(self, features, &means));
        let draws = self.draws(domains);
        let parts = runtime.map(domains.len(), |place| {
            let domain = &domains[place];
            let mut totals = Vec::new();
            for group in &domain.groups {
                let mut parts = self.total_parts(domain.number, group, &fits);
                if let Some(check) = &check {
                    for (part, usage) in parts.iter_mut().zip(&group.uses) {
                        part.bias = check.part(domain.number, group.partner, usage.feature);
                    }
                }
                totals.append(&mut parts);
            }
            Ok((totals, self.recipients_shares(domain, &covariance)))
        })?;
        let size = self.imputer.class().respondents.len() + self.imputer.class().recipients.len();
        let correction = size as f64 / (size as f64 - 1.0);
        let domains = parts.into_iter().zip(draws).map(|((totals, recipients), draws)| {
            DomainPart { totals, recipients, correction, draws }
        });
        Ok(Batch {
            domains: domains.collect(),
            shared: self.shared_columns(&fits, runtime)?,
            design_factor: self.design_inflation / self.inflation,
        })
    }

    /// Shared columns save entries, but add to the matrix of the products of all stored columns.
    /// The other imputers are taken to share as many.
    fn sharing_pays(&self, rank: usize, domains: &[Domain]) -> bool {
        let served = domains.iter().filter(|domain| !self.recipients[domain.number].is_empty());
        let columns: usize = served.flat_map(|own| &own.groups).map(|own| own.uses.len()).sum();
        let shared = rank * domains[0].features.len();
        let saved = columns.saturating_sub(shared) * self.imputer.class().respondents.len();
        saved > shared * shared * self.setting.analysis.imputers.len()
    }

    /// For each fitted mean in turn, the basis of the implied weights times its residuals.
    fn shared_columns(&self, fits: &Fits, runtime: Runtime) -> Result<Vec<Column>> {
        let Some(low_rank) = fits.low_rank else { return Ok(Vec::new()) };
        let (class, rank) = (self.imputer.class(), low_rank.rank());
        let basis = low_rank.basis(class);
        runtime.map(fits.means.len() * rank, |column| {
            let (residuals, place) = (&fits.means[column / rank].residuals, column % rank);
            let entry = |(i, &row)| (row, self.inflation * basis.row(i)[place] * residuals[i]);
            Ok(class.respondents.iter().enumerate().map(entry).collect::<Entries>().into_column())
        })
    }

    /// The implied weights of a group: those of single respondents, and the coefficients of the
    /// basis.
    fn implied_weights(
        &self,
        domain: usize,
        group: &Group,
        fits: &Fits,
    ) -> (Vec<(u32, f64)>, Vec<f64>) {
        let class = self.imputer.class();
        let amounts = amounts(class, &self.recipients[domain], self.file, group.partner);
        match fits.low_rank {
            _ if amounts.is_empty() => (Vec::new(), Vec::new()),
            Some(own) => (Vec::new(), own.coefficients(class, &class.by_unit(&amounts))),
            None => (self.imputer.implied_weights(&amounts), Vec::new()),
        }
    }

    fn total_parts(&self, domain: usize, group: &Group, fits: &Fits) -> Vec<TotalPart> {
        let class = self.imputer.class();
        let (gains, coefficients) = self.implied_weights(domain, group, fits);
        let (recipients, respondents) = (&self.recipients[domain], &self.respondents[domain]);
        let multiplier = |row: usize| self.file.multiplier(group.partner, row);
        let keeps = f64::from(!self.setting.analysis.two_phase);
        let part = |usage: &Usage| {
            let FittedMean { residuals, predictions } = &fits.means[usage.feature];
            let mut linearised = Entries::with_capacity(recipients.len() + gains.len());
            for j in recipients.iter().map(|&j| j as usize) {
                linearised
                    .push(class.recipients[j], multiplier(class.recipients[j]) * predictions[j]);
            }
            let mut implied = Entries::with_capacity(gains.len());
            for &(i, gain) in &gains {
                let (row, product) = (class.respondents[i as usize], gain * residuals[i as usize]);
                linearised.push(row, keeps * self.design_inflation * product / class.weights[row]);
                implied.push(row, self.inflation * product);
            }
            let first_imputers =
                &self.setting.first_imputers[self.setting.totals[usage.total].variable];
            let mut own = Entries::default();
            for (i, row) in respondents.iter().map(|&i| (i as usize, class.respondents[i as usize]))
            {
                if residuals[i] != 0.0 && first_imputers[row] as usize == self.index {
                    let residual = multiplier(row) * residuals[i];
                    linearised.push(row, keeps * (self.design_inflation - 1.0) * residual);
                    own.push(row, self.inflation * class.weights[row] * residual);
                }
            }
            let loadings =
                (usage.feature * coefficients.len()..).zip(coefficients.clone()).collect();
            TotalPart {
                total: usage.total,
                linearised,
                implied,
                loadings,
                own,
                bias: BiasPart::default(),
            }
        };
        group.uses.iter().map(part).collect()
    }

    fn recipients_shares(
        &self,
        domain: &Domain,
        covariance: &RecipientSum,
    ) -> [Option<DMatrix<f64>>; 2] {
        if self.recipients[domain.number].is_empty() {
            return [None, None];
        }
        let Setting { fractions, has_fractions, .. } = *self.setting;
        [
            has_fractions.then(|| self.residual_products(domain, covariance, |row| fractions[row])),
            Some(self.residual_products(domain, covariance, |row| 1.0 - fractions[row])),
        ]
    }

    /// The sum over a domain's recipients of `share` times d_j^2 times the covariances of their
    /// residuals, between the domain's totals.
    fn residual_products(
        &self,
        domain: &Domain,
        covariance: &RecipientSum,
        share: impl Fn(usize) -> f64,
    ) -> DMatrix<f64> {
        let (class, recipients) = (self.imputer.class(), &self.recipients[domain.number]);
        let (mut groups, mut size) = (Vec::new(), 0);
        for group in &domain.groups {
            groups.push((size, &group.uses, amounts(class, recipients, self.file, group.partner)));
            size += group.uses.len();
        }
        let mut products = DMatrix::zeros(size, size);
        for (place, (top, upper, left)) in groups.iter().enumerate() {
            for (side, lower, right) in &groups[..=place] {
                let weights = left.iter().zip(right).map(|(&(j, first), &(_, second))| {
                    (j, first * second * share(class.recipients[j as usize]))
                });
                let sum = covariance(&weights.collect::<Vec<_>>());
                for (i, a) in (*top..).zip(*upper) {
                    for (j, b) in (*side..).zip(*lower) {
                        products[(i, j)] = sum[(a.feature, b.feature)] * self.inflation.powi(2);
                        products[(j, i)] = products[(i, j)];
                    }
                }
            }
        }
        products
    }

    /// No imputer has the variance of a product in closed form.
    fn draws(&self, domains: &[Domain]) -> Vec<Draws> {
        if !self.setting.analysis.drawn[self.index] {
            return domains.iter().map(|_| Draws::Constant).collect();
        }
        let recipients: Vec<_> =
            domains.iter().map(|own| &self.recipients[own.number][..]).collect();
        let found = self.imputer.draw_covariances(&recipients, &domains[0].features);
        let draws =
            |(domain, found): (&Domain, Option<DMatrix<f64>>)| match (&domain.groups[..], found) {
                _ if self.recipients[domain.number].is_empty() => Draws::Constant,
                ([Group { partner: None, uses }], Some(found)) => {
                    let features: Vec<usize> = uses.iter().map(|usage| usage.feature).collect();
                    Draws::Covariance(found.select_rows(&features).select_columns(&features))
                }
                _ => Draws::WithoutClosedForm,
            };
        domains.iter().zip(found).map(draws).collect()
    }
}
