//! Balanced sampling by the cube method.

pub mod cube;
mod flight;
pub mod frame;
mod stream;

pub use flight::Unit;
