//! The ingredients of the analytic variance of any imputer that is linear in the respondents'
//! values, and of reweighting.
//!
//! With implied weights W_i, a fitted mean mu_i and residuals e_i, the imputed total is to first
//! order the total of eta_i = mu_i + r_i (1 + W_i / d_i) e_i (Shao and Steel 1999). Its design
//! variance is left to the caller. The other terms are sums of squares, given here in two shares:
//! the one that finite population corrections remove from a design variance, and the one they keep.

use super::quadratic::{Column, Shares, cross_products};
use super::study::{item_fractions, unit_probability};
use super::totals::{File, Total, imputed_rows};
use crate::imputation::{Feature, Imputer};
use crate::weighting::{Influence, Response, Reweighting};
use crate::{Result, Runtime, Seed};
use nalgebra::DMatrix;

pub struct Analysis<'a> {
    /// After any reweighting.
    pub weights: &'a [f64],
    pub fractions: &'a [f64],
    /// Rows that respond together have one number. Each responds alone if absent.
    pub clusters: Option<Vec<usize>>,
    pub imputers: Vec<&'a dyn Imputer>,
    pub reweighting: Option<&'a Reweighting<'a>>,
    /// Leaves the respondents' values as they are instead of adding their implied weights, which
    /// gives the file whose design variance the two-phase framework starts from.
    pub two_phase: bool,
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
}

/// One total's columns over the rows of the file.
#[derive(Default)]
struct Columns {
    /// What to add to the observed values.
    linearised: Column,
    implied: Column,
    own: Column,
}

/// `centres` are subtracted from the features, which linearises a mean.
pub fn ingredients(
    analysis: &Analysis,
    file: &File,
    totals: &[Total],
    centres: &[f64],
    runtime: Runtime,
) -> Result<Ingredients> {
    let (rows, weights) = (analysis.weights.len(), analysis.weights);
    let responds = |row: usize| unit_probability(analysis.reweighting, weights, row);
    let fractions = item_fractions(analysis.reweighting, weights, analysis.fractions);
    let mut items = Items::new(totals.len(), file.variables.len(), rows);
    for (index, &imputer) in analysis.imputers.iter().enumerate() {
        items.add(
            analysis,
            imputer,
            file,
            totals,
            &fractions,
            analysis.seed.child(index),
            runtime,
        )?;
    }
    let (imputed, by_domain) = (imputed_rows(&analysis.imputers, file), file.by_domain(0..rows));
    let mut linearised = vec![0.0; rows * totals.len()];
    runtime.fill(&mut linearised, rows, |offset, column| {
        let (index, total) = (offset / rows, totals[offset / rows]);
        for row in by_domain[total.domain].iter().map(|&row| row as usize) {
            let value = file.variables[total.variable][row];
            if !value.is_nan() && weights[row] != 0.0 {
                column[row] = f64::from(!imputed[total.variable][row]) * total.feature.of(value)
                    - centres[index];
            }
        }
        items.columns[index].linearised.add_to(column);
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
        linearised,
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
            if indicators[row] * design[row] > 0.0 {
                switch.push(row, (1.0 - responds(row)).sqrt() * design[row] * (present - absent));
            }
        }
        switches.push(switch);
    }
    Ok(switches)
}

/// What the imputers have contributed so far.
struct Items {
    columns: Vec<Columns>,
    /// For each variable and row, the implied weight over all domains.
    gained: Vec<Vec<f64>>,
    /// For each variable, the respondents whose own residual has been counted.
    counted: Vec<Vec<bool>>,
    recipients: Shares,
    restored: DMatrix<f64>,
}

impl Items {
    fn new(totals: usize, variables: usize, rows: usize) -> Self {
        Self {
            columns: (0..totals).map(|_| Columns::default()).collect(),
            gained: vec![vec![0.0; rows]; variables],
            counted: vec![vec![false; rows]; variables],
            recipients: Shares::zeros(totals),
            restored: DMatrix::zeros(totals, totals),
        }
    }

    #[expect(clippy::too_many_arguments, reason = "the context of one call, used once")]
    fn add(
        &mut self,
        analysis: &Analysis,
        imputer: &dyn Imputer,
        file: &File,
        totals: &[Total],
        fractions: &[f64],
        seed: Seed,
        runtime: Runtime,
    ) -> Result<()> {
        let (class, weights) = (imputer.class(), analysis.weights);
        let model = imputer.outcome_model(seed, runtime)?;
        let mut means: Vec<((usize, Feature), crate::imputation::FittedMean)> = Vec::new();
        let mut uses = vec![Vec::new(); file.domains];
        for (index, total) in totals.iter().enumerate() {
            let Some(target) = class.targets.iter().position(|t| t.variable == total.variable)
            else {
                continue;
            };
            let key = (target, total.feature);
            let place = means.iter().position(|mean| mean.0 == key).unwrap_or(means.len());
            if place == means.len() {
                runtime.check()?;
                means.push((key, model.mean(target, total.feature)));
            }
            uses[total.domain].push((index, place));
        }
        let (count, size) = (
            class.respondents.len() as f64,
            (class.respondents.len() + class.recipients.len()) as f64,
        );
        // Residuals are shrunk by the fit. A design variance already makes up for part of that.
        let inflation = (count / (count - model.degrees_of_freedom()).max(1.0)).sqrt();
        let design_inflation =
            (inflation * (1.0 - model.degrees_of_freedom() / size).max(0.0).sqrt()).max(1.0);
        let recipients = file.by_domain(class.recipients.iter().copied());
        let respondents = file.by_domain(class.respondents.iter().copied());
        let implied = runtime.map(file.domains, |d| {
            Ok(if recipients[d].is_empty() {
                Vec::new()
            } else {
                imputer.implied_weights(&recipients[d])
            })
        })?;
        for (domain, uses) in uses.iter().enumerate() {
            runtime.check()?;
            for &(index, place) in uses {
                let (columns, mean, counted) = (
                    &mut self.columns[index],
                    &means[place].1,
                    &self.counted[totals[index].variable],
                );
                let keeps = f64::from(!analysis.two_phase);
                recipients[domain].iter().for_each(|&j| {
                    columns
                        .linearised
                        .push(class.recipients[j as usize], mean.predictions[j as usize])
                });
                for &(i, gain) in &implied[domain] {
                    let (row, product) =
                        (class.respondents[i as usize], gain * mean.residuals[i as usize]);
                    columns.linearised.push(row, keeps * design_inflation * product / weights[row]);
                    columns.implied.push(row, inflation * product);
                }
                for (row, residual) in respondents[domain]
                    .iter()
                    .map(|&i| (class.respondents[i as usize], mean.residuals[i as usize]))
                {
                    if !counted[row] {
                        columns.linearised.push(row, keeps * (design_inflation - 1.0) * residual);
                        columns.own.push(row, inflation * weights[row] * residual);
                    }
                }
            }
            for (share, kept) in [(0, false), (1, true)].into_iter().filter(|_| !uses.is_empty()) {
                let weight = |&j: &u32| {
                    let row = class.recipients[j as usize];
                    (
                        j,
                        weights[row].powi(2)
                            * if kept { 1.0 - fractions[row] } else { fractions[row] },
                    )
                };
                let proxies = model.proxies(
                    &recipients[domain]
                        .iter()
                        .map(weight)
                        .filter(|p| p.1 > 0.0)
                        .collect::<Vec<_>>(),
                );
                let residuals =
                    crate::numerics::linalg::Points::from_fn(proxies.len(), uses.len(), |i, u| {
                        inflation
                            * proxies[i].1.sqrt()
                            * means[uses[u].1].1.residuals[proxies[i].0 as usize]
                    });
                let squares = residuals.gram();
                for ((a, first), (b, second)) in uses
                    .iter()
                    .enumerate()
                    .flat_map(|a| uses.iter().enumerate().map(move |b| (a, b)))
                {
                    self.recipients.0[share][(first.0, second.0)] += squares[(a, b)];
                    self.restored[(first.0, second.0)] +=
                        f64::from(kept) * size / (size - 1.0).max(1.0) * squares[(a, b)];
                }
            }
        }
        for target in &class.targets {
            implied.iter().flatten().for_each(|&(i, gain)| {
                self.gained[target.variable][class.respondents[i as usize]] += gain
            });
            class.respondents.iter().for_each(|&row| self.counted[target.variable][row] = true);
        }
        Ok(())
    }
}
