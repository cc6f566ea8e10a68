//! The bias of an imputer that has implied weights, from the residuals of its own fit.
//!
//! In a domain, let a_i be a respondent's weight times its odds of not responding, scaled to add up
//! to the recipients' weight. With the fitted mean mu and the residuals e, the recipients' true
//! total is estimated by sum_j d_j mu_j + sum_i a_i e_i, and the bias by the expected imputed total
//! less that. To first order its error is sum_i (W_i - a_i) e_i, with the implied weights W_i.

use super::items::{Group, Items, LinearisedImputer};
use super::quadratic::Column;
use crate::checks::noise::{Bias, Dispersion, Units};
use crate::checks::odds::log_odds;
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

/// What the imputers have contributed to the bias of one total.
#[derive(Default)]
struct Contributions {
    estimate: f64,
    /// a_i e_i.
    stand_ins: Column,
    /// How much larger the sum of their squares would be with residuals of the usual size.
    shortfall: f64,
    /// The variance from recipients whose donors are far from their fitted mean. That mean is itself
    /// extrapolated there, and its error is in none of the residuals.
    wide_gaps: f64,
}

pub(super) struct BiasCheck<'a> {
    request: &'a BiasRequest<'a>,
    rows: usize,
    totals: Vec<Contributions>,
}

impl<'a> BiasCheck<'a> {
    pub fn new(request: &'a BiasRequest<'a>, totals: usize, rows: usize) -> Self {
        let totals = (0..totals).map(|_| Contributions::default()).collect();
        Self { request, rows, totals }
    }

    /// Adds the imputer that has this `index` in the request.
    pub fn add(&mut self, part: &LinearisedImputer, index: usize, runtime: Runtime) -> Result<()> {
        let (class, fit) = (part.imputer.class(), part.imputer.fitted());
        let everyone: Vec<u32> = (0..class.respondents.len() as u32).collect();
        let members = part.model.members().unwrap_or(&everyone);
        let shares = self.weighted_odds(part, index, members);
        for (mean, ((target, feature), fitted)) in part.means.iter().enumerate() {
            runtime.check()?;
            let values = class.targets[*target].values;
            let fit_of = |i: usize| {
                let residual = fitted.residuals[i];
                (feature.of(values[class.respondents[i]]) - residual, residual)
            };
            let (usual, expected) =
                (Dispersion::new(members, fit_of), fit.expectation(*target, *feature));
            let uses = part.groups.iter().flat_map(|group| {
                group.uses.iter().filter(|own| own.mean == mean).map(move |own| (group, own.total))
            });
            for (group, total) in uses {
                let own = &mut self.totals[total];
                let multiplier = |row: usize| part.file.multiplier(group.partner, row);
                for j in part.recipients[group.domain].iter().map(|&j| j as usize) {
                    let row = class.recipients[j];
                    let (amount, prediction) =
                        (class.weights[row] * multiplier(row), fitted.predictions[j]);
                    let gap = expected(j) - prediction;
                    own.estimate += amount * gap;
                    own.wide_gaps +=
                        amount.powi(2) * (gap.powi(2) - WIDE_GAP * usual.at(prediction)).max(0.0);
                }
                for (i, weight) in stand_ins(part, group, &shares) {
                    let (row, (prediction, residual)) = (class.respondents[i], fit_of(i));
                    let amount = weight * multiplier(row);
                    own.estimate -= amount * residual;
                    own.stand_ins.push(row, part.inflation * amount * residual);
                    own.shortfall += amount.powi(2) * (usual.at(prediction) - residual.powi(2));
                }
            }
        }
        Ok(())
    }

    /// For each respondent its weight times its odds, or zero if it is none of the `members`.
    fn weighted_odds(&self, part: &LinearisedImputer, index: usize, members: &[u32]) -> Vec<f64> {
        let class = part.imputer.class();
        let rows: Vec<usize> = members.iter().map(|&i| class.respondents[i as usize]).collect();
        let counted = class.recipients.partition_point(|&row| class.weights[row] > 0.0);
        let terms = &self.request.terms[index];
        let log_odds = log_odds(terms, &rows, &class.recipients[..counted], &rows);
        let mut shares = vec![0.0; class.respondents.len()];
        for ((&i, &row), log_odds) in members.iter().zip(&rows).zip(log_odds) {
            shares[i as usize] = class.weights[row] * log_odds.exp();
        }
        shares
    }

    pub fn biases(&self, items: &Items, runtime: Runtime) -> Result<Vec<Bias>> {
        let units = Units { rows: self.rows, clusters: self.request.clusters.as_deref() };
        runtime.map(self.request.estimates.len(), |index| {
            let (mut bias, mut errors) = (Bias::default(), Vec::new());
            for &(total, coefficient) in &self.request.estimates[index] {
                let own = &self.totals[total];
                bias.estimate += coefficient * own.estimate;
                bias.variance += coefficient.powi(2) * (own.shortfall.max(0.0) + own.wide_gaps);
                let columns = [(&items.columns[total].implied, 1.0), (&own.stand_ins, -1.0)];
                for (column, sign) in columns {
                    let scaled = |(row, value)| (row as u32, sign * coefficient * value);
                    column.entries().map(scaled).for_each(|error| errors.push(error));
                }
            }
            Ok(Bias { variance: bias.variance + units.variance(&errors), ..bias })
        })
    }
}

/// The respondents of a group's domain that have a share, each with its part of the recipients' weight.
fn stand_ins<'a>(
    part: &'a LinearisedImputer,
    group: &Group,
    shares: &'a [f64],
) -> impl Iterator<Item = (usize, f64)> + 'a {
    let class = part.imputer.class();
    let recipients = part.recipients[group.domain].iter();
    let wanted: f64 = recipients.map(|&j| class.weights[class.recipients[j as usize]]).sum();
    let respondents = part.respondents[group.domain].iter().map(|&i| i as usize);
    let scale = wanted / respondents.clone().map(|i| shares[i]).sum::<f64>();
    respondents.filter(|&i| shares[i] > 0.0).map(move |i| (i, scale * shares[i]))
}
