//! Linear algebra and geometry that know nothing of surveys.

mod cross_products;
mod cubic_kernel;
pub mod curve;
mod eigen;
pub mod exponential;
pub mod kdtree;
mod knots;
pub mod linalg;
mod linear_columns;
pub mod model_matrix;
pub mod neighbours;
mod product_search;
pub mod regression;
pub mod scan;
mod shortlist;
mod smoothing;
pub mod spline;
pub mod terms;
mod tree_search;
pub mod whitening;
