//! The true values as a model imputer sees them: its predictions, plus the residuals of
//! respondents with similar predictions, so that the error variance may change with the mean.

use super::model::{Predictor, Settings};
use super::{Class, Draw, Feature, FittedMean, OutcomeModel};
use crate::{Generator, Seed};
use rand::Rng;
use rand::seq::SliceRandom;
use std::ops::Range;

/// A respondent's leverage is looked up if it has this share of the squared implied weights.
const TELLING_SHARE: f64 = 0.02;
/// It must also count as much as so many recipients, which takes an extrapolation. Between its
/// neighbours a fit errs far less than it would without that respondent.
const TELLING_WEIGHT: f64 = 2.0;
/// With fewer respondents for each degree of freedom, all leverages are high, and the correction
/// for the degrees of freedom allows for them.
const RESPONDENTS_PER_FREEDOM: f64 = 5.0;

pub struct ResidualModel<'a> {
    class: &'a Class<'a>,
    settings: Settings<'a>,
    /// For respondents, then recipients.
    fitted: Vec<f64>,
    /// Divided by their spreads, corrected for the fit, and ordered by prediction.
    ranked_residuals: Vec<f64>,
    /// The respondent at each rank.
    order: Vec<usize>,
    freedom: f64,
    /// For each recipient, the ranks of the respondents like it.
    windows: Vec<Range<usize>>,
    /// The respondents that decide their own fitted value, and the factors for their residuals.
    levered: Vec<(usize, f64)>,
}

impl<'a> ResidualModel<'a> {
    pub fn new(
        class: &'a Class<'a>,
        settings: Settings<'a>,
        fitted: Vec<f64>,
        freedom: f64,
        seed: Seed,
    ) -> Self {
        let (response, count) = (settings.response(class, 0), class.respondents.len());
        let mut order: Vec<usize> = (0..count).collect();
        order.shuffle(&mut seed.generator());
        order.sort_by(|&a, &b| fitted[a].total_cmp(&fitted[b]));
        let ranked: Vec<f64> = order.iter().map(|&i| fitted[i]).collect();
        let inflation = (count as f64 / (count as f64 - freedom).max(1.0)).sqrt();
        let residual = |&i: &usize| {
            let spread = settings.spread(class.respondents[i]);
            if spread > 0.0 { (response[i] - fitted[i]) * inflation / spread } else { 0.0 }
        };
        let reach = (count.isqrt() / 2).max(5);
        let window = |&mean: &f64| {
            let (first, end) =
                (ranked.partition_point(|&f| f < mean), ranked.partition_point(|&f| f <= mean));
            let extra = reach.saturating_sub((end - first) / 2);
            first.saturating_sub(extra)..count.min(end + extra)
        };
        let windows = fitted[count..].iter().map(window).collect();
        let ranked_residuals = order.iter().map(residual).collect();
        Self {
            class,
            settings,
            ranked_residuals,
            order,
            freedom,
            windows,
            fitted,
            levered: Vec::new(),
        }
    }

    /// A fit passes nearly through a respondent that stands alone, such as the largest business. Its
    /// residual then hides its error, although recipients far out rest on it with large implied
    /// weights. Above a leverage h of one half the residual is multiplied by h / (1 - h), which
    /// tends to the error of predicting that respondent from the others.
    pub fn with_leverages(mut self, predictor: &dyn Predictor) -> Self {
        let (class, count) = (self.class, self.class.respondents.len());
        if (count as f64) < RESPONDENTS_PER_FREEDOM * self.freedom || self.freedom <= 1.0 {
            return self;
        }
        let recipients: Vec<_> = (count..).zip(&class.recipients).map(|(j, _)| (j, 1.0)).collect();
        let implied = predictor.implied_weights(class, &recipients);
        let least = TELLING_SHARE * implied.iter().map(|weight| weight * weight).sum::<f64>();
        let is_telling =
            |&i: &usize| implied[i].powi(2) > least && implied[i].abs() > TELLING_WEIGHT;
        for respondent in (0..count).filter(is_telling) {
            let leverage = predictor.implied_weights(class, &[(respondent, 1.0)])[respondent];
            // At a leverage of one, nothing but rounding error is left of the residual.
            if leverage > 0.5 && leverage < 1.0 - 1e-7 {
                self.levered.push((respondent, leverage / (1.0 - leverage)));
            }
        }
        self
    }
}

impl OutcomeModel for ResidualModel<'_> {
    /// A model is linear in its target only, or in any feature of a binary one.
    fn mean(&self, _: usize, feature: Feature) -> FittedMean {
        let mean = |&fitted: &f64| match self.settings.binary {
            Some([low, high]) => fitted * feature.of(high) + (1.0 - fitted) * feature.of(low),
            None => fitted,
        };
        let (respondents, values) = (&self.class.respondents, self.class.targets[0].values);
        let residuals =
            respondents.iter().zip(&self.fitted).map(|(&row, f)| feature.of(values[row]) - mean(f));
        let mut residuals: Vec<f64> = residuals.collect();
        self.levered.iter().for_each(|&(respondent, factor)| residuals[respondent] *= factor);
        FittedMean {
            residuals,
            predictions: self.fitted[respondents.len()..].iter().map(mean).collect(),
        }
    }

    fn degrees_of_freedom(&self) -> f64 {
        self.freedom
    }

    fn proxies(&self, recipients: &[(u32, f64)]) -> Vec<(u32, f64)> {
        let variance = |row: usize| self.settings.spread(row).powi(2);
        let mut changes = vec![0.0; if recipients.is_empty() { 0 } else { self.order.len() + 1 }];
        for &(recipient, weight) in recipients {
            let window = &self.windows[recipient as usize];
            let each =
                weight * variance(self.class.recipients[recipient as usize]) / window.len() as f64;
            changes[window.start] += each;
            changes[window.end] -= each;
        }
        let levels = changes.into_iter().scan(0.0, |level, change| {
            *level += change;
            Some(*level)
        });
        let proxy =
            |(&i, level): (&usize, f64)| (i as u32, level / variance(self.class.respondents[i]));
        self.order
            .iter()
            .zip(levels)
            .map(proxy)
            .filter(|proxy| proxy.1 > 0.0 && proxy.1.is_finite())
            .collect()
    }

    fn plausible_pair(&self, rng: &mut Generator) -> [Draw; 2] {
        let means = &self.fitted[self.class.respondents.len()..];
        let pairs = self.windows.iter().zip(means).zip(&self.class.recipients).map(
            |((window, &mean), &row)| match self.settings.binary {
                Some(values) => [(); 2].map(|()| values[usize::from(rng.random::<f64>() < mean)]),
                None => crate::random::distinct_pair(window.len(), rng).map(|i| {
                    mean + self.settings.spread(row) * self.ranked_residuals[window.start + i]
                }),
            },
        );
        let (first, second) = pairs.map(|[a, b]| (a, b)).unzip();
        [vec![first], vec![second]]
    }
}
