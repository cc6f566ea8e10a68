//! Implied weights that combine a few columns over the respondents, whoever the recipients are.
//!
//! A regression gives respondent i the weight w_i x_i'c, where only c depends on the recipients. So
//! the implied weights of any number of domains take no more room than the regressors.

use super::Class;
use crate::numerics::linalg::Points;

pub trait LowRank: Sync {
    /// The number of columns.
    fn rank(&self) -> usize;

    /// The columns, with a row for each respondent.
    fn basis(&self, class: &Class) -> Points;

    /// The factor of each column in the implied weights of some of [`Class::rows`], given with
    /// their amounts.
    fn coefficients(&self, class: &Class, amounts: &[(usize, f64)]) -> Vec<f64>;
}
