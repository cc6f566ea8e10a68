//! The bias of an imputer that has implied weights, from the residuals of its own fit.
//!
//! In a domain, let a_i be a respondent's weight times its odds of not responding, scaled to add up
//! to the recipients' weight. With the fitted mean mu and the residuals e, the recipients' true
//! total is estimated by sum_j d_j mu_j + sum_i a_i e_i, and the bias by the expected imputed total
//! less that. To first order its error is sum_i (W_i - a_i) e_i, with the implied weights W_i.

use super::columns::{Columns, Entries};
use super::domain_parts::LinearisedImputer;
use super::quadratic::squares;
use crate::checks::noise::{Bias, Dispersion, between_clusters};
use crate::checks::odds::log_odds;
use crate::estimation::Partner;
use crate::imputation::{Class, Feature, Fit, FittedMean, OutcomeModel};
use crate::numerics::terms::Term;
use crate::{Result, Runtime};

/// In usual squared residuals, the squared gap that a donor's own residual can explain.
const WIDE_GAP: f64 = 9.0;

pub struct BiasRequest<'a> {
    /// For each estimate, its totals and their coefficients.
    pub estimates: Vec<Vec<(usize, f64)>>,
    /// For each imputer, the terms of its model of response.
    pub terms: Vec<Vec<Term<'a>>>,
    pub clusters: Option<Vec<usize>>,
}

/// What some imputers contribute to the bias of one total.
#[derive(Clone, Default)]
pub(super) struct BiasPart {
    estimate: f64,
    /// a_i e_i.
    stand_ins: Entries,
    /// How much larger the sum of their squares would be with residuals of the usual size.
    shortfall: f64,
    /// The variance from recipients whose donors are far from their fitted mean. That mean is itself
    /// extrapolated there, and its error is in none of the residuals.
    wide_gaps: f64,
}

impl BiasPart {
    pub fn add(&mut self, other: Self) {
        self.estimate += other.estimate;
        self.stand_ins.append(other.stand_ins);
        self.shortfall += other.shortfall;
        self.wide_gaps += other.wide_gaps;
    }
}

/// The respondents of a class that have a residual, and can so stand in for its recipients.
pub(super) struct StandIns {
    members: Vec<u32>,
    /// For each respondent its weight times its odds, or zero if it is no member.
    shares: Vec<f64>,
}

impl StandIns {
    /// The `terms` are those of the model of response.
    pub fn new(class: &Class, model: &dyn OutcomeModel, terms: &[Term]) -> Self {
        let everyone = || (0..class.respondents.len() as u32).collect();
        let members: Vec<u32> = model.members().map_or_else(everyone, <[u32]>::to_vec);
        let rows: Vec<usize> = members.iter().map(|&i| class.respondents[i as usize]).collect();
        let counted = class.recipients.partition_point(|&row| class.weights[row] > 0.0);
        let log_odds = log_odds(terms, &rows, &class.recipients[..counted], &rows);
        let mut shares = vec![0.0; class.respondents.len()];
        for ((&i, &row), log_odds) in members.iter().zip(&rows).zip(log_odds) {
            shares[i as usize] = class.weights[row] * log_odds.exp();
        }
        Self { members, shares }
    }

    /// Prepares the check of the totals of some `features` of targets, which have these `means`.
    pub fn check<'a>(
        &'a self,
        imputer: &'a LinearisedImputer,
        features: &'a [(usize, Feature<'a>)],
        means: &'a [FittedMean],
    ) -> BiasCheck<'a> {
        let fit = imputer.imputer.fitted();
        let mut check =
            BiasCheck { imputer, shares: &self.shares, fit, features, means, usual: Vec::new() };
        let dispersion = |own| Dispersion::new(&self.members, |i| check.fit_of(own, i));
        check.usual = (0..features.len()).map(dispersion).collect();
        check
    }
}

pub(super) struct BiasCheck<'a> {
    imputer: &'a LinearisedImputer<'a>,
    shares: &'a [f64],
    fit: Box<dyn Fit + 'a>,
    features: &'a [(usize, Feature<'a>)],
    means: &'a [FittedMean],
    usual: Vec<Dispersion>,
}

impl BiasCheck<'_> {
    /// A respondent's prediction and residual for one of the features.
    #[inline]
    fn fit_of(&self, place: usize, respondent: usize) -> (f64, f64) {
        let (class, (target, feature)) = (self.imputer.imputer.class(), self.features[place]);
        let value = feature.of(class.targets[target].values[class.respondents[respondent]]);
        let residual = self.means[place].residuals[respondent];
        (value - residual, residual)
    }

    /// For a domain's total of the feature that has this `place`, times any partner.
    pub fn part(&self, domain: usize, partner: Option<Partner>, place: usize) -> BiasPart {
        let (imputer, usual, mut part) = (self.imputer, &self.usual[place], BiasPart::default());
        let (class, (target, feature)) = (imputer.imputer.class(), self.features[place]);
        let (expected, mut wanted) = (self.fit.expectation(target, feature), 0.0);
        for j in imputer.recipients[domain].iter().map(|&j| j as usize) {
            let (row, prediction) = (class.recipients[j], self.means[place].predictions[j]);
            let amount = class.weights[row] * imputer.file.multiplier(partner, row);
            let gap = expected(j) - prediction;
            wanted += class.weights[row];
            part.estimate += amount * gap;
            part.wide_gaps +=
                amount.powi(2) * (gap.powi(2) - WIDE_GAP * usual.at(prediction)).max(0.0);
        }
        // The reads are scattered, and overlap only in a loop that does nothing else.
        let respondents = imputer.respondents[domain].iter().map(|&i| i as usize);
        let stand_ins: Vec<_> = respondents
            .map(|i| (class.respondents[i], self.shares[i], self.fit_of(place, i)))
            .collect();
        let scale = wanted / stand_ins.iter().map(|own| own.1).sum::<f64>();
        for (row, share, (prediction, residual)) in stand_ins.into_iter().filter(|own| own.1 > 0.0)
        {
            let amount = scale * share * imputer.file.multiplier(partner, row);
            part.estimate -= amount * residual;
            part.stand_ins.push(row, imputer.inflation * amount * residual);
            part.shortfall += amount.powi(2) * (usual.at(prediction) - residual.powi(2));
        }
        part
    }
}

impl BiasRequest<'_> {
    /// From the W_i e_i and the `parts` of each total. The variances are those of
    /// [`crate::checks::noise::Units::variance`].
    pub(super) fn biases(
        &self,
        implied: &Columns,
        mut parts: Vec<BiasPart>,
        runtime: Runtime,
    ) -> Result<Vec<Bias>> {
        let stand_ins = parts.iter_mut().map(|part| std::mem::take(&mut part.stand_ins)).collect();
        let errors =
            implied.plus(-1.0, &Columns::from_entries(stand_ins, runtime)?.own, runtime)?;
        let products = squares(&errors, &|_| 1.0, runtime)?;
        let by_cluster = |clusters| errors.mapped(|column| column.by_unit(clusters), runtime);
        let by_cluster = self.clusters.as_deref().map(by_cluster).transpose()?;
        runtime.map(self.estimates.len(), |index| {
            let (terms, mut bias, mut by_row) = (&self.estimates[index], Bias::default(), 0.0);
            for &(total, coefficient) in terms {
                let own = &parts[total];
                bias.estimate += coefficient * own.estimate;
                bias.variance += coefficient.powi(2) * (own.shortfall.max(0.0) + own.wide_gaps);
                by_row += coefficient
                    * terms.iter().map(|&(other, by)| by * products[(other, total)]).sum::<f64>();
            }
            let clustered = by_cluster.as_ref().map_or(0.0, |sums| {
                between_clusters(sums.combination(terms).iter().map(|sum| sum.1).collect())
            });
            // A comparison lets a variance that is not a number through, as `max` would not.
            bias.variance += if by_row < clustered { clustered } else { by_row };
            Ok(bias)
        })
    }
}
