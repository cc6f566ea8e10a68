//! Adjusting weights.

pub mod calibration;
pub mod recalibration;
