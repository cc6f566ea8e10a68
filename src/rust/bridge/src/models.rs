//! Jobs of the methods that impute from a model.

use crate::imputers::{Part, impute_parts};
use crate::input::Input;
use crate::output::Output;
use svyimpute_core::imputation::Imputer;
use svyimpute_core::imputation::additive::Additive;
use svyimpute_core::imputation::model::{ModelImputer, Residuals, Settings, Values};
use svyimpute_core::numerics::model_matrix::Specification;
use svyimpute_core::{Result, Runtime};

fn settings<'a>(step: &Input<'a>) -> Result<Settings<'a>> {
    let residuals = [
        ("none", Residuals::None),
        ("random", Residuals::Random),
        ("balanced", Residuals::Balanced),
    ];
    let values = [
        ("predicted", Values::Predicted),
        ("observed", Values::Observed),
        ("integer", Values::Integer),
    ];
    Ok(Settings {
        residuals: step.choice("residuals", &residuals)?,
        values: step.choice("values", &values)?,
        weighted: step.flag("weighted")?,
        binary: step.optional_doubles("binary")?.map(|pair| [pair[0], pair[1]]),
        variance: step.optional_doubles("variance")?,
    })
}

fn fit_additive<'a>(part: &Part<'_, 'a>, runtime: Runtime) -> Result<Additive<'a>> {
    let basis_sizes: Vec<usize> =
        part.step.integers("basis_sizes")?.iter().map(|&size| size as usize).collect();
    let (terms, intercept) = (part.step.terms("terms")?, part.step.flag("intercept")?);
    let specification = Specification { terms: &terms, basis_sizes: &basis_sizes, intercept };
    Additive::new(specification, &part.class, settings(part.step)?, runtime)
}

pub fn additive(input: &Input, runtime: Runtime) -> Result<Output> {
    impute_parts(input, runtime, |part, seed, runtime| {
        let (model, terms) = (fit_additive(&part, runtime)?, part.step.terms("terms")?);
        let curve = |(term, &source)| {
            let curve = model.curve(&part.class, term, source);
            Output::Record(vec![
                ("x", Output::Doubles(curve.x)),
                ("effect", Output::Doubles(curve.effect)),
                ("se", Output::Doubles(curve.standard_error)),
            ])
        };
        let mut fields = vec![
            ("dropped", Output::indices(model.matrix.dropped.clone())),
            ("df", Output::number(model.fit.degrees_of_freedom)),
            (
                "term_df",
                Output::Doubles((0..terms.len()).map(|term| model.term_freedom(term)).collect()),
            ),
            ("deviance", Output::number(model.fit.deviance)),
            ("null_deviance", Output::number(model.null_deviance(&part.class))),
            ("mean_weight", Output::number(1.0 / model.fit.weight_scale)),
            ("curves", Output::List(terms.iter().enumerate().map(curve).collect())),
        ];
        let imputer =
            ModelImputer::new(part.class, settings(part.step)?, Box::new(model), runtime)?;
        fields.push(("values", Output::draw(imputer.fitted().draw(seed, runtime)?)));
        Ok(Output::Record(fields))
    })
}

pub fn restore_additive<'a>(part: Part<'_, 'a>, runtime: Runtime) -> Result<Box<dyn Imputer + 'a>> {
    let model = Box::new(fit_additive(&part, runtime)?);
    Ok(Box::new(ModelImputer::new(part.class, settings(part.step)?, model, runtime)?))
}
