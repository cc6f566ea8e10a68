//! The ingredients of the analytic variance of any imputer that is linear in the respondents'
//! values, and of reweighting.
//!
//! With implied weights W_i, a fitted mean mu_i and residuals e_i, the imputed total is to first
//! order the total of eta_i = mu_i + r_i (1 + W_i / d_i) e_i (Shao and Steel 1999). Its design
//! variance is left to the caller. The other terms are sums of squares, given here in two shares:
//! the one that finite population corrections remove from a design variance, and the one they keep.

use super::bias::{BiasCheck, BiasRequest};
use super::items::{Items, LinearisedImputer};
use super::quadratic::{Column, Shares, cross_products};
use super::study::{item_fractions, unit_probability};
use super::totals::imputed_rows;
use crate::checks::noise::Bias;
use crate::estimation::{File, Total};
use crate::imputation::Imputer;
use crate::weighting::{Influence, Response, Reweighting};
use crate::{Result, Runtime, Seed};
use nalgebra::DMatrix;

pub struct Analysis<'a> {
    /// After any reweighting.
    pub weights: &'a [f64],
    pub fractions: &'a [f64],
    /// Rows whose implied weights stay out of the design's variance; see [`super::Study::held`].
    pub held: Vec<usize>,
    /// Rows that respond together have one number. Each responds alone if absent.
    pub clusters: Option<Vec<usize>>,
    pub imputers: Vec<&'a dyn Imputer>,
    /// For each imputer, whether the estimate uses one draw of it rather than its expectation.
    pub drawn: Vec<bool>,
    pub reweighting: Option<&'a Reweighting<'a>>,
    /// Leaves the respondents' values as they are instead of adding their implied weights, which
    /// gives the file whose design variance the two-phase framework starts from.
    pub two_phase: bool,
    /// Whether [`Ingredients::item_response`] is wanted.
    pub response_model: bool,
    pub bias: Option<BiasRequest<'a>>,
    pub seed: Seed,
}

#[derive(Debug)]
pub struct Ingredients {
    /// Rows by totals, for the design weights.
    pub linearised: Vec<f64>,
    /// sum_i W_i^2 e_i^2.
    pub donors: Shares,
    /// sum_j d_j^2 sigma_j^2.
    pub recipients: Shares,
    /// sum_i d_i W_i e_i^2 over the domain.
    pub overlap: Shares,
    /// sum_i (1 - p_i) (d_i + W_i)^2 e_i^2, the nonresponse variance under a response model.
    pub item_response: Shares,
    /// The same for the reweighting.
    pub unit_response: Shares,
    /// The recipients' share kept, with the n / (n - 1) of a design variance.
    pub restored: DMatrix<f64>,
    /// The imputation variance, if every imputer has it in closed form.
    pub draws: Option<DMatrix<f64>>,
    /// For each estimate of [`Analysis::bias`].
    pub biases: Vec<Bias>,
}

/// What the imputers contribute, and the bias of each estimate if that is asked for.
fn imputers_items(
    analysis: &Analysis,
    file: &File,
    totals: &[Total],
    fractions: &[f64],
    runtime: Runtime,
) -> Result<(Items, Vec<Bias>)> {
    let rows = analysis.weights.len();
    let mut items = Items::new(totals.len(), file.variables.len(), rows);
    let mut check = analysis.bias.as_ref().map(|asked| BiasCheck::new(asked, totals.len(), rows));
    for index in 0..analysis.imputers.len() {
        let part = LinearisedImputer::new(analysis, index, file, totals, runtime)?;
        items.add(&part, analysis.two_phase, fractions, runtime)?;
        check.iter_mut().try_for_each(|check| check.add(&part, index, runtime))?;
    }
    let biases = check.map(|check| check.biases(&items, runtime)).transpose()?;
    Ok((items, biases.unwrap_or_default()))
}

/// Only [`Ingredients::biases`].
pub fn biases(
    analysis: &Analysis,
    file: &File,
    totals: &[Total],
    runtime: Runtime,
) -> Result<Vec<Bias>> {
    Ok(imputers_items(analysis, file, totals, analysis.fractions, runtime)?.1)
}

pub fn ingredients(
    analysis: &Analysis,
    file: &File,
    totals: &[Total],
    runtime: Runtime,
) -> Result<Ingredients> {
    let (rows, weights) = (analysis.weights.len(), analysis.weights);
    let responds = |row: usize| unit_probability(analysis.reweighting, weights, row);
    let fractions = item_fractions(analysis.reweighting, weights, analysis.fractions);
    let (mut items, biases) = imputers_items(analysis, file, totals, &fractions, runtime)?;
    let (imputed, by_domain) = (imputed_rows(&analysis.imputers, file), file.by_domain(0..rows));
    for (column, total) in items.linearised.chunks_exact_mut(rows).zip(totals) {
        let respondents = analysis.held.iter().filter(|&&row| !imputed[total.variable][row]);
        respondents.for_each(|&row| column[row] = 0.0);
    }
    let mut linearised = std::mem::take(&mut items.linearised);
    runtime.fill(&mut linearised, rows, |offset, column| {
        let total = &totals[offset / rows];
        let covered = by_domain[total.domain].iter().map(|&row| row as usize);
        for row in covered.filter(|&row| weights[row] != 0.0) {
            let is_given = total.takes_values_as_given() || !imputed[total.variable][row];
            column[row] += file.term(total, row, is_given).unwrap_or(0.0);
        }
    })?;
    let switches = match analysis.reweighting {
        Some(reweighting) => through_reweighting(reweighting, &mut linearised, responds, runtime)?,
        None => vec![Column::default(); totals.len()],
    };
    let implied: Vec<Column> =
        items.columns.iter_mut().map(|c| std::mem::take(&mut c.implied)).collect();
    let own: Vec<Column> = items.columns.iter_mut().map(|c| std::mem::take(&mut c.own)).collect();
    let clustered = |columns: &[Column], fractions: &[f64]| match &analysis.clusters {
        Some(clusters) => super::quadratic::cluster_squares(columns, clusters, fractions, runtime),
        None => cross_products(columns, columns, fractions, runtime),
    };
    // The implied weight d_i / p_i - d_i gives 1 - p_i.
    let item_switches = runtime.map(totals.len(), |index| {
        if !analysis.response_model {
            return Ok(Column::default());
        }
        let gained = &items.gained[totals[index].variable];
        Ok(implied[index].scaled_sum(&own[index], |row| {
            (gained[row].max(0.0) / (weights[row] + gained[row].max(0.0))).sqrt()
        }))
    })?;
    Ok(Ingredients {
        item_response: clustered(&item_switches, &fractions)?,
        unit_response: clustered(&switches, analysis.fractions)?,
        donors: cross_products(&implied, &implied, &fractions, runtime)?,
        overlap: cross_products(&implied, &own, &fractions, runtime)?,
        recipients: items.recipients,
        restored: items.restored,
        draws: items.draws,
        linearised,
        biases,
    })
}

/// Replaces each column by its influence through the reweighting. Returns how much each total
/// changes when a respondent drops out, times the root of the chance of that.
fn through_reweighting(
    reweighting: &Reweighting,
    linearised: &mut [f64],
    responds: impl Fn(usize) -> f64,
    runtime: Runtime,
) -> Result<Vec<Column>> {
    let Reweighting { design, indicators, .. } = *reweighting;
    let classes = reweighting.fit(&Response::new(design, design, indicators), runtime)?;
    let mut switches = Vec::new();
    for column in linearised.chunks_exact_mut(design.len()) {
        runtime.check()?;
        let (mut influence, mut switch) = (Influence::zeros(design.len()), Column::default());
        classes.iter().for_each(|class| class.influence(column, &mut influence));
        for (row, value) in column.iter_mut().enumerate() {
            let (present, absent) = (influence.present[row], influence.absent[row]);
            *value = if indicators[row] > 0.0 { present } else { absent };
            if indicators[row] * design[row] != 0.0 {
                switch.push(row, (1.0 - responds(row)).sqrt() * design[row] * (present - absent));
            }
        }
        switches.push(switch);
    }
    Ok(switches)
}
