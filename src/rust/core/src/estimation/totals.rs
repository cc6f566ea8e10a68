//! Domain totals, of which most statistics are smooth functions.

use crate::imputation::Feature;
use crate::{Result, Runtime};

/// The total over a domain of (feature - centre), times the partner if there is one. It covers the
/// rows to which its variable applies.
#[derive(Debug, Clone, Copy)]
pub struct Total<'a> {
    pub variable: usize,
    pub feature: Feature<'a>,
    pub centre: f64,
    pub partner: Option<Partner>,
    pub domain: usize,
    /// Takes imputed values as observed and adjusted weights as design weights.
    pub naive: bool,
}

/// A second variable, less its centre. It applies wherever the first does.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Partner {
    pub variable: usize,
    pub centre: f64,
}

impl Total<'_> {
    pub fn takes_values_as_given(&self) -> bool {
        self.naive || self.feature == Feature::One
    }
}

/// A completed file.
#[derive(Debug)]
pub struct File<'a> {
    /// NaN where a variable does not apply.
    pub variables: Vec<&'a [f64]>,
    pub domain_of_row: Vec<usize>,
    pub domains: usize,
}

/// An influence function: a sum of totals, each times a coefficient, in the order of their domains.
pub type Influence<'a> = Vec<(Total<'a>, f64)>;

/// The terms of an influence function in each domain that it covers.
pub fn terms_by_domain<'i, 'a>(
    influence: &'i Influence<'a>,
) -> impl Iterator<Item = (usize, &'i [(Total<'a>, f64)])> {
    influence.chunk_by(|a, b| a.0.domain == b.0.domain).map(|own| (own[0].0.domain, own))
}

/// How an influence function varies over the rows that it covers.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Spread {
    pub rows: f64,
    pub weight: f64,
    pub mean: f64,
    /// The weighted sum of its squared deviations from its mean.
    pub squares: f64,
}

impl File<'_> {
    /// The places in `rows` that fall in each domain.
    pub fn by_domain(&self, rows: impl Iterator<Item = usize>) -> Vec<Vec<u32>> {
        let mut groups = vec![Vec::new(); self.domains];
        rows.zip(0..).for_each(|(row, place)| groups[self.domain_of_row[row]].push(place));
        groups
    }

    /// What a row's feature is multiplied by. A row of weight zero may lack its partner.
    #[inline]
    pub fn multiplier(&self, partner: Option<Partner>, row: usize) -> f64 {
        partner.map_or(1.0, |Partner { variable, centre }| {
            let value = self.variables[variable][row];
            if value.is_nan() { 0.0 } else { value - centre }
        })
    }

    /// A row's part in a total, before its weight. Without `has_feature`, the part that does not
    /// depend on its value.
    #[inline]
    pub fn term(&self, total: &Total, row: usize, has_feature: bool) -> Option<f64> {
        let value = self.variables[total.variable][row];
        (!value.is_nan()).then(|| {
            let feature = if has_feature { total.feature.of(value) } else { 0.0 };
            (feature - total.centre) * self.multiplier(total.partner, row)
        })
    }

    /// A row's value of an influence function, given its terms in the row's domain.
    #[inline]
    pub fn influence(&self, terms: &[(Total, f64)], row: usize) -> Option<f64> {
        terms.iter().map(|(total, by)| Some(by * self.term(total, row, true)?)).sum()
    }

    /// Each total, and the weight of the rows that it covers.
    pub fn sums(
        &self,
        totals: &[Total],
        weights: &[f64],
        runtime: Runtime,
    ) -> Result<Vec<[f64; 2]>> {
        let rows_by_domain = self.by_domain(0..weights.len());
        runtime.map(totals.len(), |index| {
            let (total, mut sums) = (&totals[index], [0.0; 2]);
            // Adding by blocks keeps the rounding error of a long sum small.
            for block in rows_by_domain[total.domain].chunks(256) {
                let rows = block.iter().map(|&row| row as usize).filter(|&row| weights[row] != 0.0);
                let terms =
                    rows.filter_map(|row| Some((weights[row], self.term(total, row, true)?)));
                let own = terms.fold([0.0; 2], |[sum, size], (w, term)| [sum + w * term, size + w]);
                sums = [sums[0] + own[0], sums[1] + own[1]];
            }
            Ok(sums)
        })
    }

    /// The spread of each of the `influences`.
    pub fn spreads(
        &self,
        influences: &[Influence],
        weights: &[f64],
        runtime: Runtime,
    ) -> Result<Vec<Spread>> {
        let rows_by_domain = self.by_domain(0..weights.len());
        runtime.map(influences.len(), |index| {
            let mut values = Vec::new();
            for (domain, terms) in terms_by_domain(&influences[index]) {
                for row in rows_by_domain[domain].iter().map(|&row| row as usize) {
                    let value = self.influence(terms, row).filter(|_| weights[row] != 0.0);
                    values.extend(value.map(|value| (weights[row], value)));
                }
            }
            let weight: f64 = values.iter().map(|pair| pair.0).sum();
            let mean = values.iter().map(|(w, value)| w * value).sum::<f64>() / weight;
            let squares = values.iter().map(|(w, value)| w * (value - mean).powi(2)).sum();
            Ok(Spread { rows: values.len() as f64, weight, mean, squares })
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_total_covers_its_domain_where_its_variable_applies() {
        let file = File {
            variables: vec![&[1.0, 3.0, f64::NAN, 7.0], &[2.0, 5.0, 1.0, 1.0]],
            domain_of_row: vec![0, 0, 0, 1],
            domains: 2,
        };
        let plain = Total {
            variable: 0,
            feature: Feature::Value,
            centre: 0.0,
            partner: None,
            domain: 0,
            naive: false,
        };
        let partner = Some(Partner { variable: 1, centre: 1.0 });
        let product = Total { centre: 2.0, partner, ..plain };
        let (weights, runtime) = ([1.0, 3.0, 5.0, 9.0], Runtime::serial());
        let sums = file.sums(&[plain, product], &weights, runtime);
        assert_eq!(sums, Ok(vec![[10.0, 4.0], [-1.0 + 12.0, 4.0]]));
        let spreads = file.spreads(&[vec![(plain, 2.0)]], &weights, runtime);
        assert_eq!(
            spreads,
            Ok(vec![Spread { rows: 2.0, weight: 4.0, mean: 5.0, squares: 9.0 + 3.0 }])
        );
    }
}
