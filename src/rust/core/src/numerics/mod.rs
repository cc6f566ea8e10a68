//! Linear algebra and geometry that know nothing of surveys.

pub mod kdtree;
pub mod linalg;
pub mod neighbours;
pub mod terms;
pub mod whitening;
