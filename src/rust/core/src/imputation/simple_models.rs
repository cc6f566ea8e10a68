//! Ratio imputation, and imputation by an auxiliary value.

use super::Class;
use super::model::{Predictor, Settings};
use crate::{Error, Result, Runtime};

/// The auxiliary times the ratio of the respondents' totals.
pub struct Ratio<'a> {
    pub auxiliary: &'a [f64],
    pub settings: Settings<'a>,
}

impl Ratio<'_> {
    fn total(&self, class: &Class, weights: &[f64], values: &[f64]) -> f64 {
        class
            .respondents
            .iter()
            .map(|&row| self.settings.weight(class, weights, row) * values[row])
            .sum()
    }
}

impl Predictor for Ratio<'_> {
    fn predict(
        &self,
        class: &Class,
        weights: Option<&[f64]>,
        from: usize,
        _: Runtime,
    ) -> Result<Vec<f64>> {
        let weights = weights.unwrap_or(class.weights);
        let ratio = self.total(class, weights, class.targets[0].values)
            / self.total(class, weights, self.auxiliary);
        let predictions =
            class.rows().into_iter().skip(from).map(|row| ratio * self.auxiliary[row]);
        if ratio.is_finite() { Ok(predictions.collect()) } else { Err(Error::ZeroDenominator) }
    }

    fn implied_weights(&self, class: &Class, amounts: &[(usize, f64)]) -> Vec<f64> {
        let total: f64 =
            amounts.iter().map(|&(unit, amount)| amount * self.auxiliary[class.row(unit)]).sum();
        let factor = total / self.total(class, class.weights, self.auxiliary);
        class
            .respondents
            .iter()
            .map(|&row| factor * self.settings.weight(class, class.weights, row))
            .collect()
    }

    fn degrees_of_freedom(&self) -> f64 {
        1.0
    }
}

/// The unit's own auxiliary, such as its value in the last wave.
pub struct AuxiliaryValue<'a>(pub &'a [f64]);

impl Predictor for AuxiliaryValue<'_> {
    fn predict(
        &self,
        class: &Class,
        _: Option<&[f64]>,
        from: usize,
        _: Runtime,
    ) -> Result<Vec<f64>> {
        Ok(class.rows().into_iter().skip(from).map(|row| self.0[row]).collect())
    }

    fn implied_weights(&self, class: &Class, _: &[(usize, f64)]) -> Vec<f64> {
        vec![0.0; class.respondents.len()]
    }

    fn degrees_of_freedom(&self) -> f64 {
        0.0
    }
}
