//! What each imputer adds to the ingredients of the analytic variance.

use super::analytic::Analysis;
use super::quadratic::{Column, Shares};
use super::totals::amounts;
use crate::estimation::{File, Partner, Total};
use crate::imputation::{Feature, FittedMean, Imputer, OutcomeModel};
use crate::memory;
use crate::numerics::linalg::Points;
use crate::{Result, Runtime};
use nalgebra::DMatrix;

const GROUPS_AT_ONCE: usize = 8;

/// One total's columns over the rows of the file.
#[derive(Default)]
pub struct Columns {
    pub implied: Column,
    pub own: Column,
}

/// What the imputers have contributed so far.
pub struct Items {
    /// Rows by totals: what to add to the observed values.
    pub linearised: Vec<f64>,
    pub columns: Vec<Columns>,
    /// For each variable and row, the implied weight over all domains.
    pub gained: Vec<Vec<f64>>,
    /// For each variable, the respondents whose own residual has been counted.
    counted: Vec<Vec<bool>>,
    pub recipients: Shares,
    pub restored: DMatrix<f64>,
    pub draws: Option<DMatrix<f64>>,
}

impl Items {
    pub fn new(totals: usize, variables: usize, rows: usize) -> Self {
        Self {
            linearised: memory::filled(0.0, rows * totals),
            columns: (0..totals).map(|_| Columns::default()).collect(),
            gained: (0..variables).map(|_| memory::filled(0.0, rows)).collect(),
            counted: vec![vec![false; rows]; variables],
            recipients: Shares::zeros(totals),
            restored: DMatrix::zeros(totals, totals),
            draws: Some(DMatrix::zeros(totals, totals)),
        }
    }

    pub fn add(
        &mut self,
        part: &LinearisedImputer,
        two_phase: bool,
        fractions: &[f64],
        runtime: Runtime,
    ) -> Result<()> {
        let class = part.imputer.class();
        // A model's implied weights are dense, so only a few groups' are held at a time.
        for groups in part.groups.chunks(GROUPS_AT_ONCE) {
            let implied = runtime.map(groups.len(), |i| Ok(part.implied_weights(&groups[i])))?;
            for (group, implied) in groups.iter().zip(&implied) {
                for usage in &group.uses {
                    self.add_columns(part, group, usage, implied, two_phase);
                }
                for target in class.targets.iter().filter(|_| group.partner.is_none()) {
                    implied.iter().for_each(|&(i, gain)| {
                        self.gained[target.variable][class.respondents[i as usize]] += gain
                    });
                }
            }
        }
        for groups in part.groups.chunk_by(|a, b| a.domain == b.domain) {
            runtime.check()?;
            let used: Vec<&Group> = groups.iter().filter(|group| !group.uses.is_empty()).collect();
            if !used.is_empty() && !part.recipients[groups[0].domain].is_empty() {
                self.add_recipients(part, &used, fractions);
                self.add_draws(part, &used);
            }
        }
        for target in &class.targets {
            class.respondents.iter().for_each(|&row| self.counted[target.variable][row] = true);
        }
        Ok(())
    }

    fn add_columns(
        &mut self,
        part: &LinearisedImputer,
        group: &Group,
        usage: &Usage,
        implied: &[(u32, f64)],
        two_phase: bool,
    ) {
        let (class, columns, mean) =
            (part.imputer.class(), &mut self.columns[usage.total], &part.means[usage.mean].1);
        let (counted, keeps) = (
            &self.counted[class.targets[part.means[usage.mean].0.0].variable],
            f64::from(!two_phase),
        );
        let linearised = &mut self.linearised[usage.total * class.weights.len()..];
        let multiplier = |row: usize| part.file.multiplier(group.partner, row);
        for j in part.recipients[group.domain].iter().map(|&j| j as usize) {
            let row = class.recipients[j];
            linearised[row] += multiplier(row) * mean.predictions[j];
        }
        for &(i, gain) in implied {
            let (row, product) = (class.respondents[i as usize], gain * mean.residuals[i as usize]);
            linearised[row] += keeps * part.design_inflation * product / class.weights[row];
            columns.implied.push(row, part.inflation * product);
        }
        let own = part.respondents[group.domain]
            .iter()
            .map(|&i| (class.respondents[i as usize], mean.residuals[i as usize]));
        for (row, residual) in own.filter(|&(row, _)| !counted[row]) {
            let residual = multiplier(row) * residual;
            linearised[row] += keeps * (part.design_inflation - 1.0) * residual;
            columns.own.push(row, part.inflation * class.weights[row] * residual);
        }
    }

    /// The terms that are sums over the recipients of the domain that these groups share.
    fn add_recipients(&mut self, part: &LinearisedImputer, groups: &[&Group], fractions: &[f64]) {
        let class = part.imputer.class();
        let size = (class.respondents.len() + class.recipients.len()) as f64;
        for (place, &left) in groups.iter().enumerate() {
            for &right in &groups[..=place] {
                let pair = [left, right];
                let removed = part.residual_products(pair, |row| fractions[row]);
                let kept = part.residual_products(pair, |row| 1.0 - fractions[row]);
                scatter(&mut self.recipients.0[0], pair, &removed);
                scatter(&mut self.recipients.0[1], pair, &kept);
                scatter(&mut self.restored, pair, &(kept * (size / (size - 1.0))));
            }
        }
    }

    /// No imputer has the variance of a product in closed form.
    fn add_draws(&mut self, part: &LinearisedImputer, groups: &[&Group]) {
        let Some(draws) = self.draws.as_mut().filter(|_| part.is_drawn) else { return };
        let block = match groups {
            [group] if group.partner.is_none() => {
                let features: Vec<_> = group.uses.iter().map(|u| part.means[u.mean].0).collect();
                part.imputer.draw_covariance(&part.recipients[group.domain], &features)
            }
            _ => None,
        };
        match block {
            Some(block) => scatter(draws, [groups[0]; 2], &block),
            None => self.draws = None,
        }
    }
}

/// Adds the block for the totals of two groups to a symmetric matrix over all totals.
fn scatter(whole: &mut DMatrix<f64>, [left, right]: [&Group; 2], block: &DMatrix<f64>) {
    for (i, row) in left.uses.iter().enumerate() {
        for (j, column) in right.uses.iter().enumerate() {
            whole[(row.total, column.total)] += block[(i, j)];
            if left.partner != right.partner {
                whole[(column.total, row.total)] += block[(i, j)];
            }
        }
    }
}

/// The totals that have the same implied weights.
pub struct Group {
    pub domain: usize,
    pub partner: Option<Partner>,
    pub uses: Vec<Usage>,
}

/// A total that an imputer contributes to, and which of its fitted means serves it.
pub struct Usage {
    pub total: usize,
    pub mean: usize,
}

/// One imputer, with its units and totals sorted by domain.
pub struct LinearisedImputer<'a> {
    pub imputer: &'a dyn Imputer,
    pub file: &'a File<'a>,
    is_drawn: bool,
    pub model: Box<dyn OutcomeModel + 'a>,
    pub means: Vec<((usize, Feature<'a>), FittedMean)>,
    /// In the order of their domains, each of which has one without a partner.
    pub groups: Vec<Group>,
    pub respondents: Vec<Vec<u32>>,
    pub recipients: Vec<Vec<u32>>,
    /// Makes up for the fit's shrinking of the residuals.
    pub inflation: f64,
    /// The same within a design variance, whose n / (n - 1) already does part of that.
    design_inflation: f64,
}

impl<'a> LinearisedImputer<'a> {
    pub fn new(
        analysis: &Analysis<'a>,
        index: usize,
        file: &'a File,
        totals: &[Total<'a>],
        runtime: Runtime,
    ) -> Result<Self> {
        let imputer = analysis.imputers[index];
        let (class, model) =
            (imputer.class(), imputer.outcome_model(analysis.seed.child(index), runtime)?);
        let mut means = Vec::<(_, FittedMean)>::new();
        let group = |domain, partner| Group { domain, partner, uses: Vec::new() };
        let mut groups: Vec<_> = (0..file.domains).map(|own| vec![group(own, None)]).collect();
        for (index, total) in totals.iter().enumerate() {
            let target = class.targets.iter().position(|t| t.variable == total.variable);
            let Some(target) = target.filter(|_| !total.takes_values_as_given()) else { continue };
            let mean = means
                .iter()
                .position(|mean| mean.0 == (target, total.feature))
                .unwrap_or(means.len());
            if mean == means.len() {
                runtime.check()?;
                means.push(((target, total.feature), model.mean(target, total.feature)));
            }
            let own = &mut groups[total.domain];
            let place = own.iter().position(|g| g.partner == total.partner).unwrap_or_else(|| {
                own.push(group(total.domain, total.partner));
                own.len() - 1
            });
            own[place].uses.push(Usage { total: index, mean });
        }
        let (count, freedom) = (class.respondents.len() as f64, model.degrees_of_freedom());
        let inflation = (count / (count - freedom).max(1.0)).sqrt();
        Ok(Self {
            design_inflation: (inflation
                * (1.0 - freedom / (count + class.recipients.len() as f64)).sqrt())
            .max(1.0),
            respondents: file.by_domain(class.respondents.iter().copied()),
            recipients: file.by_domain(class.recipients.iter().copied()),
            is_drawn: analysis.drawn[index],
            imputer,
            model,
            file,
            means,
            groups: groups.into_iter().flatten().collect(),
            inflation,
        })
    }

    fn implied_weights(&self, group: &Group) -> Vec<(u32, f64)> {
        let (class, recipients) = (self.imputer.class(), &self.recipients[group.domain]);
        if recipients.is_empty() {
            return Vec::new();
        }
        self.imputer.implied_weights(&amounts(class, recipients, self.file, group.partner))
    }

    /// The sum over a domain's recipients of `share` times d_j^2 times the covariances of their
    /// residuals, between the totals of two groups.
    fn residual_products(&self, groups: [&Group; 2], share: impl Fn(usize) -> f64) -> DMatrix<f64> {
        let (class, recipients) = (self.imputer.class(), &self.recipients[groups[0].domain]);
        let [left, right] = groups.map(|own| amounts(class, recipients, self.file, own.partner));
        // Proxies stand for positive amounts, and a product of partners has either sign.
        let with_sign = |sign: f64| {
            let products = left.iter().zip(&right).map(|(&(j, first), &(_, second))| {
                (j, sign * first * second * share(class.recipients[j as usize]))
            });
            let proxies =
                self.model.proxies(&products.filter(|pair| pair.1 > 0.0).collect::<Vec<_>>());
            let [left, right] = groups.map(|Group { uses, .. }| {
                Points::from_fn(proxies.len(), uses.len(), |i, u| {
                    proxies[i].1.sqrt()
                        * self.means[uses[u].mean].1.residuals[proxies[i].0 as usize]
                })
            });
            left.cross(&right)
        };
        (with_sign(1.0) - with_sign(-1.0)) * self.inflation.powi(2)
    }
}
