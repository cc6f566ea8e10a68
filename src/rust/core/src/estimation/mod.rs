//! Statistics of completed files.

pub mod drafts;
pub mod recipe;
pub mod regression;
mod totals;

pub use totals::{File, Influence, Partner, Spread, Total, terms_by_domain};
