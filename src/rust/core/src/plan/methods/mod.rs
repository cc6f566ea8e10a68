//! The methods of imputation, one in each file.

pub mod additive;
pub mod auxiliary;
pub mod balanced_knn;
pub mod hotdeck;
pub mod kernel;
mod log_weights;
pub mod multiply_robust;
pub mod neighbours;
pub mod ratio;

use super::step::Method;

/// Declares the enum that holds the settings of any one method.
macro_rules! methods {
    ($($tag:literal => $module:ident::$settings:ident,)+) => {
        crate::tagged! {
            pub enum AnyMethod<'a> {
                $($tag => $settings($module::$settings<'a>),)+
            }
        }

        impl AnyMethod<'_> {
            pub fn get(&self) -> &dyn Method {
                match self {
                    $(Self::$settings(settings) => settings,)+
                }
            }
        }
    };
}

methods! {
    "additive" => additive::AdditiveModel,
    "auxiliary" => auxiliary::AuxiliaryValue,
    "hotdeck" => hotdeck::RandomHotDeck,
    "multiply_robust" => multiply_robust::WorkingModels,
    "neighbours" => neighbours::NearDonors,
    "ratio" => ratio::RatioModel,
}
