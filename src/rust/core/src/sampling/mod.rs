//! Balanced sampling by the cube method.

pub mod cube;
mod flight;
pub mod frame;

pub use flight::Unit;
