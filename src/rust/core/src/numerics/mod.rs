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
pub mod regression;
pub mod scan;
mod smoothing;
pub mod spline;
pub mod terms;
pub mod whitening;
