//! Adjusting weights for nonresponse and to known totals.

pub mod calibration;
pub mod cell;
pub mod classical;
pub mod em;
pub mod features;
mod greg;
mod lookalikes;
pub mod mixture;
mod posterior;
pub mod recalibration;
mod tilt;

use crate::{Result, Runtime};

/// How much of each row of the file responds and how much does not.
///
/// In the sample one of the two is the row's weight and the other zero. To measure the nonresponse
/// variance, part of a respondent's weight moves to the other side, which can then be negative.
#[derive(Debug, Clone)]
pub struct Response<'a> {
    /// The design weights, against which an unweighted fit counts.
    pub design: &'a [f64],
    pub present: Vec<f64>,
    pub absent: Vec<f64>,
}

impl<'a> Response<'a> {
    /// `indicators` are one for respondents and zero for the rest, or perturbations of those.
    pub fn new(design: &'a [f64], weights: &[f64], indicators: &[f64]) -> Self {
        let present: Vec<f64> = weights.iter().zip(indicators).map(|(w, r)| w * r).collect();
        Self { design, absent: weights.iter().zip(&present).map(|(w, p)| w - p).collect(), present }
    }

    /// What a unit of a row's weight counts for in a fit. A likelihood with negative weights need
    /// not have a maximum, so those rows count for nothing.
    pub fn unit(&self, row: usize, weighted: bool) -> f64 {
        match (self.design[row] < 0.0, weighted) {
            (true, _) => 0.0,
            (false, true) => 1.0,
            (false, false) => 1.0 / self.design[row],
        }
    }
}

/// The linearisation of a reweighted total, for each row of the file.
#[derive(Debug, Clone)]
pub struct Influence {
    /// What a unit of the row's weight adds to the total if it responds, and if it does not.
    pub present: Vec<f64>,
    pub absent: Vec<f64>,
}

impl Influence {
    pub fn zeros(rows: usize) -> Self {
        Self { present: vec![0.0; rows], absent: vec![0.0; rows] }
    }
}

/// The responses that a [`Reweighter`] is prepared to be fitted to.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Purpose {
    /// Only that of the sample itself.
    Sample,
    /// Also other weights and perturbed indicators.
    Variance,
}

/// Adjusts the weights of one class.
pub trait Reweighter: Send + Sync {
    fn fit(&self, response: &Response, runtime: Runtime) -> Result<Box<dyn Adjustment + '_>>;
}

pub trait Adjustment: Send + Sync {
    /// The response models, each on rows of its own.
    fn cells(&self) -> &[cell::Cell];

    /// The rows of each mixture component, if there are any.
    fn components(&self) -> &[cell::Rows] {
        &[]
    }

    /// How far the cells that have only a nearest solution miss their totals, in standard errors.
    fn miss(&self) -> f64 {
        0.0
    }

    /// Adds the influence of each row on the adjusted total of `values`.
    fn influence(&self, values: &[f64], influence: &mut Influence) {
        self.cells().iter().for_each(|cell| _ = cell.influence(values, influence));
    }

    /// Writes the adjusted weight of each respondent.
    fn weights(&self, response: &Response, adjusted: &mut [f64]) {
        for cell in self.cells() {
            cell.rows
                .present
                .iter()
                .zip(&cell.factors)
                .for_each(|(&row, f)| adjusted[row] = response.present[row] * f);
        }
    }
}

/// The treatment of unit nonresponse in a whole file.
pub struct Reweighting<'a> {
    pub design: &'a [f64],
    /// One for respondents, zero for the rest.
    pub indicators: &'a [f64],
    pub classes: Vec<Box<dyn Reweighter + 'a>>,
}

impl Reweighting<'_> {
    pub fn fit(
        &self,
        response: &Response,
        runtime: Runtime,
    ) -> Result<Vec<Box<dyn Adjustment + '_>>> {
        runtime.map(self.classes.len(), |class| self.classes[class].fit(response, runtime))
    }

    /// The adjusted weights, zero for nonrespondents, with everything fitted anew.
    pub fn adjust(
        &self,
        weights: &[f64],
        indicators: &[f64],
        runtime: Runtime,
    ) -> Result<Vec<f64>> {
        let (response, mut adjusted) =
            (Response::new(self.design, weights, indicators), vec![0.0; weights.len()]);
        self.fit(&response, runtime)?
            .iter()
            .for_each(|class| class.weights(&response, &mut adjusted));
        Ok(adjusted)
    }
}
