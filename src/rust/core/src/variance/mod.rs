//! Variance estimation in the reverse framework (Shao and Steel 1999).
//!
//! The variance of an imputed estimator is the sum of three parts, each measured by replicates
//! of its own: see [`Source`].

pub mod analytic;
mod batch;
pub mod bias;
pub mod calibrated;
pub mod columns;
mod domain_parts;
pub mod draws;
pub mod files;
mod items;
pub mod multistage;
pub mod quadratic;
mod recipients;
pub mod replicate_weights;
mod study;
pub mod totals;

pub use recipients::Draws;
pub use study::{Replicates, Source, Study, item_fractions};
