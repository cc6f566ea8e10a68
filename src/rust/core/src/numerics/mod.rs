//! Linear algebra and geometry that know nothing of surveys.

mod cubic_kernel;
pub mod curve;
mod eigen;
pub mod kdtree;
mod knots;
pub mod linalg;
pub mod model_matrix;
pub mod neighbours;
mod product_search;
pub mod regression;
mod shortlist;
mod smoothing;
pub mod spline;
pub mod terms;
mod tree_search;
pub mod whitening;
