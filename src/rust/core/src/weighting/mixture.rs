//! Reweighting for nonignorable nonresponse within the components of a normal mixture
//! (Hasler 2015, chapter 5).

use super::calibration::Link;
use super::cell::{CalibrationModel, Cell, Goal, Rows};
use super::em::{Component, Data};
use super::greg::Greg;
use super::lookalikes::Lookalikes;
use super::posterior::classify;
use super::{Adjustment, Influence, Purpose, Response, Reweighter};
use crate::imputation::Class;
use crate::imputation::space::{Distance, Space};
use crate::numerics::linalg::dot;
use crate::numerics::model_matrix::ModelMatrix;
use crate::numerics::regression::{Family, Observations, Regression};
use crate::numerics::terms::Term;
use crate::{Error, Result, Runtime, Seed};

const REFIT_TOLERANCE: f64 = 1e-10;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Method {
    /// Solutions 2, 2a and, if `pooled`, 2aa.
    Imputed { pooled: bool },
    /// Solutions 1 and 1a.
    Auxiliary,
    /// Solutions 3 and 3a.
    Calibration,
    /// Solutions 4 and 4a.
    Constant,
}

#[derive(Debug)]
pub struct Settings<'a> {
    pub method: Method,
    pub purpose: Purpose,
    pub weighted: bool,
    pub k: usize,
    pub target: &'a [f64],
    pub terms: Vec<Term<'a>>,
    /// The population's size, then its total of each term, all numeric.
    pub totals: Option<&'a [f64]>,
}

#[derive(Debug)]
pub struct MixtureWeights<'a> {
    settings: Settings<'a>,
    /// `absent` has the nonrespondents, after the respondents if those can be absent too.
    rows: Rows,
    components: Vec<Component>,
    /// For the rows that can be absent, if there are several components.
    lookalikes: Option<Lookalikes>,
}

impl<'a> MixtureWeights<'a> {
    /// `components` is the mixture fitted to the whole sample, from which every fit starts.
    pub fn new(
        settings: Settings<'a>,
        class: &Class,
        components: Vec<Component>,
        seed: Seed,
        runtime: Runtime,
    ) -> Result<Self> {
        // In the sample itself no respondent is absent or left out. A calibration still needs every
        // unit on the absent side, because they set the scale on which it looks for a solution.
        let keeps_respondents = settings.purpose == Purpose::Sample
            && settings.method != Method::Calibration
            && class.respondents.iter().all(|&row| class.weights[row] > 0.0);
        let absent = if keeps_respondents { class.recipients.clone() } else { class.rows() };
        let search = if keeps_respondents { Lookalikes::of_recipients } else { Lookalikes::of_all };
        let lookalikes = (components.len() > 1)
            .then(|| {
                let space = Space::new(&settings.terms, class, Distance::Mahalanobis, runtime)?;
                search(&space, settings.k, seed, runtime)
            })
            .transpose()?;
        let rows = Rows { present: class.respondents.clone(), absent };
        Ok(Self { settings, rows, components, lookalikes })
    }

    /// The rows of each component: respondents by posterior probability, and the absent side of
    /// a unit after a neighbour.
    fn split(&self, response: &Response, runtime: Runtime) -> Result<Vec<Rows>> {
        let Some(lookalikes) = &self.lookalikes else { return Ok(vec![self.rows.clone()]) };
        let (present, target) = (&self.rows.present, self.settings.target);
        let data = Data::new(present.iter().map(|&row| (target[row], self.weight(response, row))))?;
        let mixture =
            data.improve(&self.components, REFIT_TOLERANCE, runtime)?.ok_or(Error::Collapsed)?;
        let labels = classify(&mixture.components, present.iter().map(|&row| target[row]));
        let mut parts = vec![Rows::default(); self.components.len()];
        present.iter().zip(&labels).for_each(|(&row, &label)| parts[label].present.push(row));
        for (seeker, &row) in self.rows.absent.iter().enumerate() {
            let donor = lookalikes.chosen(seeker, |i| response.present[present[i]] > 0.0);
            parts[labels[donor]].absent.push(row);
        }
        Ok(parts)
    }

    fn weight(&self, response: &Response, row: usize) -> f64 {
        response.present[row] * response.unit(row, self.settings.weighted)
    }

    /// Regression imputation within one component.
    fn regress(&self, rows: Rows, response: &Response, runtime: Runtime) -> Result<Imputation> {
        let matrix =
            ModelMatrix::linear(&self.settings.terms, &rows.all(), rows.present.len(), runtime)?;
        let values: Vec<f64> = rows.present.iter().map(|&row| self.settings.target[row]).collect();
        let weights: Vec<f64> =
            rows.present.iter().map(|&row| self.weight(response, row)).collect();
        let fit = Observations { matrix: &matrix, response: &values, weights: &weights }.fit(
            Family::Normal,
            None,
            runtime,
        )?;
        let fitted = matrix.times(fit.coefficients.as_slice(), 0..matrix.rows(), runtime)?;
        let unit = |row: usize| response.unit(row, self.settings.weighted);
        let scores =
            (0..values.len()).map(|i| (values[i] - fitted[i]) * unit(rows.present[i])).collect();
        Ok(Imputation { predictions: fitted[values.len()..].to_vec(), rows, matrix, fit, scores })
    }

    /// The numeric term most correlated with the target among the respondents.
    fn best_term(&self, rows: &Rows, response: &Response) -> Option<usize> {
        let weights: Vec<f64> =
            rows.present.iter().map(|&row| self.weight(response, row)).collect();
        let standard = |values: &[f64]| -> Vec<f64> {
            let shifted: Vec<f64> =
                rows.present.iter().map(|&row| values[row] - values[rows.present[0]]).collect();
            let mean = dot(&shifted, &weights) / weights.iter().sum::<f64>();
            let deviations: Vec<f64> =
                shifted.iter().zip(&weights).map(|(v, w)| (v - mean) * w.max(0.0).sqrt()).collect();
            let norm = dot(&deviations, &deviations).sqrt();
            deviations.iter().map(|deviation| deviation / norm).collect()
        };
        let target = standard(self.settings.target);
        let correlations =
            self.settings.terms.iter().enumerate().filter_map(|(index, term)| match term {
                Term::Numeric(values) => {
                    Some((index, dot(&standard(values), &target).abs())).filter(|c| c.1.is_finite())
                }
                Term::Factor { .. } => None,
            });
        correlations
            .reduce(|best, other| if other.1 > best.1 + 1e-12 { other } else { best })
            .map(|best| best.0)
    }

    fn calibrate(
        &self,
        rows: Rows,
        filled: &Filled,
        greg: Option<&Greg>,
        response: &Response,
        runtime: Runtime,
    ) -> Result<Cell> {
        let chosen = self.best_term(&rows, response).map(|term| self.settings.terms[term]);
        let totals = greg.map(|greg| greg.totals(&rows, chosen, response));
        let instruments = [Term::Numeric(&filled.values)];
        let model = CalibrationModel {
            variables: chosen.as_slice(),
            instruments: Some(&instruments[..usize::from(chosen.is_some())]),
            link: Link::Response,
            goal: totals.as_deref().map_or(Goal::Sample, Goal::Known),
            accepts_nearest: true,
        };
        let term_rows = filled.rows(&rows);
        Cell::calibration(rows, model, &term_rows, response, runtime)
    }

    /// How far a nearest solution misses its component's size or total, whichever is further. The
    /// unit is the standard error of the class's total if its rows were drawn independently.
    fn miss(&self, cell: &Cell, greg: Option<&Greg>, response: &Response) -> f64 {
        let weight = |row: usize| response.present[row] + response.absent[row];
        let class = || self.rows.absent.iter().copied();
        let miss = |value: &dyn Fn(usize) -> f64| {
            let sides = cell.rows.all().into_iter().zip(cell.rows.weights(response));
            let goal: f64 =
                sides.map(|(row, w)| w * greg.map_or(1.0, |g| g.factor(row)) * value(row)).sum();
            let adjusted = cell.rows.present.iter().zip(&cell.factors);
            let reached: f64 =
                adjusted.map(|(&row, f)| response.present[row] * f * value(row)).sum();
            let squares: f64 = class().map(|row| (weight(row) * value(row)).powi(2)).sum();
            (reached - goal).abs() / squares.sqrt()
        };
        let chosen = self.best_term(&cell.rows, response).map(|term| self.settings.terms[term]);
        let Some(Term::Numeric(values)) = chosen else { return miss(&|_| 1.0) };
        let mean = class().map(|row| weight(row) * values[row]).sum::<f64>()
            / class().map(weight).sum::<f64>();
        miss(&|_| 1.0).max(miss(&|row| values[row] - mean))
    }
}

struct Imputation {
    rows: Rows,
    matrix: ModelMatrix,
    fit: Regression,
    predictions: Vec<f64>,
    /// Each respondent's residual times what its weight counts for in the fit.
    scores: Vec<f64>,
}

/// The target for every row of the file, followed by its imputed value for every row.
struct Filled {
    values: Vec<f64>,
}

impl Filled {
    fn new(target: &[f64], imputations: &[Imputation]) -> Self {
        let mut values = target.repeat(2);
        for imputation in imputations {
            imputation
                .rows
                .absent
                .iter()
                .zip(&imputation.predictions)
                .for_each(|(row, &v)| values[target.len() + row] = v);
        }
        Self { values }
    }

    fn rows(&self, rows: &Rows) -> Vec<usize> {
        rows.present
            .iter()
            .copied()
            .chain(rows.absent.iter().map(|row| self.values.len() / 2 + row))
            .collect()
    }
}

struct MixtureFit {
    components: Vec<Rows>,
    cells: Vec<Cell>,
    /// Those that the probabilities depend on.
    imputations: Vec<Imputation>,
    greg: Option<Greg>,
    miss: f64,
}

impl Reweighter for MixtureWeights<'_> {
    fn fit(&self, response: &Response, runtime: Runtime) -> Result<Box<dyn Adjustment + '_>> {
        let Settings { method, weighted, target, ref terms, totals, .. } = self.settings;
        let components = self.split(response, runtime)?;
        let mut parts = components.clone();
        parts.retain(|part| part.weights(response).iter().any(|&weight| weight != 0.0));
        let imputes = matches!(method, Method::Imputed { .. } | Method::Calibration);
        let mut imputations = runtime.map(if imputes { parts.len() } else { 0 }, |i| {
            self.regress(parts[i].clone(), response, runtime)
        })?;
        let filled = Filled::new(target, &imputations);
        let greg = totals
            .map(|totals| Greg::new(self.rows.absent.clone(), terms, totals, response, runtime))
            .transpose()?;
        if method == (Method::Imputed { pooled: true }) {
            parts = vec![self.rows.clone()];
        }
        let cells = runtime.map(parts.len(), |index| {
            let rows = parts[index].clone();
            let (terms, term_rows) = match method {
                Method::Calibration => {
                    return self.calibrate(rows, &filled, greg.as_ref(), response, runtime);
                }
                Method::Imputed { .. } => (vec![Term::Numeric(&filled.values)], filled.rows(&rows)),
                Method::Auxiliary => (terms.clone(), rows.all()),
                Method::Constant => (Vec::new(), rows.all()),
            };
            Cell::logistic(rows, &terms, &term_rows, response, weighted, runtime)
        })?;
        imputations.retain(|_| method != Method::Calibration);
        let nearest = || cells.iter().filter(|cell| cell.is_nearest);
        // No response probabilities explain a population that is smaller than its respondents.
        let present: f64 = self.rows.present.iter().map(|&row| response.present[row]).sum();
        if nearest().count() > 0 && totals.is_some_and(|totals| totals[0] <= present) {
            return Err(Error::NoCalibration);
        }
        let miss = nearest().map(|cell| self.miss(cell, greg.as_ref(), response)).sum();
        Ok(Box::new(MixtureFit { components, cells, imputations, greg, miss }))
    }
}

impl Adjustment for MixtureFit {
    fn cells(&self) -> &[Cell] {
        &self.cells
    }

    fn components(&self) -> &[Rows] {
        &self.components
    }

    fn miss(&self) -> f64 {
        self.miss
    }

    /// Takes the components as fixed, but not the imputation model nor the shares of the totals.
    fn influence(&self, values: &[f64], influence: &mut Influence) {
        let (mut sensitivity, mut fitted) =
            (vec![0.0; values.len()], Influence::zeros(values.len()));
        let mut is_present = vec![false; values.len()];
        for cell in &self.cells {
            let coefficients = cell.influence(values, influence);
            cell.rows
                .absent
                .iter()
                .zip(cell.sensitivity(&coefficients))
                .for_each(|(&row, s)| sensitivity[row] = s);
            cell.write_fitted(&coefficients, &mut fitted);
            cell.rows.present.iter().for_each(|&row| is_present[row] = true);
        }
        for Imputation { rows, matrix, fit, scores, .. } in &self.imputations {
            let pull = matrix.combine(
                rows.absent
                    .iter()
                    .enumerate()
                    .map(|(i, &row)| (scores.len() + i, sensitivity[row])),
            );
            let (direction, mut buffer) =
                (fit.system.solve(pull.as_slice()) * fit.weight_scale, vec![0.0; matrix.columns()]);
            for (i, &row) in rows.present.iter().enumerate() {
                matrix.row(i, &mut buffer);
                influence.present[row] += scores[i] * dot(&buffer, direction.as_slice());
            }
        }
        if let Some(greg) = &self.greg {
            greg.influence(&fitted, &is_present, influence);
        }
    }
}
