//! Jobs of the methods that impute from a model.

use crate::imputers::{Part, impute_parts};
use crate::input::Input;
use crate::output::Output;
use svyimpute_core::imputation::additive::Additive;
use svyimpute_core::imputation::model::{ModelImputer, Predictor, Residuals, Settings, Values};
use svyimpute_core::imputation::multiply_robust::MultiplyRobust;
use svyimpute_core::imputation::simple_models::{AuxiliaryValue, Ratio};
use svyimpute_core::imputation::{Class, Imputer};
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
        holds_smoothing: step.optional("holds_smoothing").is_some(),
    })
}

pub fn fit_additive<'a>(
    step: &Input<'a>,
    class: &Class,
    target: usize,
    runtime: Runtime,
) -> Result<Additive<'a>> {
    let basis_sizes: Vec<usize> =
        step.integers("basis_sizes")?.iter().map(|&size| size as usize).collect();
    let (terms, intercept) = (step.terms("terms")?, step.flag("intercept")?);
    Additive::new(
        Specification { terms: &terms, basis_sizes: &basis_sizes, intercept },
        class,
        target,
        settings(step)?,
        runtime,
    )
}

type Fields = Vec<(&'static str, Output)>;

fn diagnostics(model: &Additive, class: &Class, step: &Input, runtime: Runtime) -> Result<Fields> {
    let (terms, drawn) = (step.terms("terms")?, !step.integers("basis_sizes")?.is_empty());
    let curves = runtime.map(if drawn { terms.len() } else { 0 }, |term| {
        let curve = model.curve(class, term, terms[term]);
        Ok(Output::Record(vec![
            ("x", Output::Doubles(curve.x)),
            ("effect", Output::Doubles(curve.effect)),
            ("se", Output::Doubles(curve.standard_error)),
        ]))
    })?;
    Ok(vec![
        ("dropped", Output::indices(model.matrix.dropped.clone())),
        ("df", Output::number(model.fit.degrees_of_freedom)),
        (
            "term_df",
            Output::Doubles((0..terms.len()).map(|term| model.term_freedom(term)).collect()),
        ),
        ("deviance", Output::number(model.fit.deviance)),
        ("null_deviance", Output::number(model.null_deviance(class))),
        ("mean_weight", Output::number(1.0 / model.fit.weight_scale)),
        ("curves", Output::List(curves)),
    ])
}

#[derive(Clone, Copy)]
enum Kind {
    Additive,
    Ratio,
    Auxiliary,
    MultiplyRobust,
}

/// The imputer of a part, and its diagnostics if they are `wanted`.
fn imputer<'a>(
    part: Part<'_, 'a>,
    wanted: bool,
    runtime: Runtime,
) -> Result<(ModelImputer<'a>, Fields)> {
    let (step, class, settings) = (part.step, part.class()?, settings(part.step)?);
    let kinds = [
        ("additive", Kind::Additive),
        ("ratio", Kind::Ratio),
        ("auxiliary", Kind::Auxiliary),
        ("multiply_robust", Kind::MultiplyRobust),
    ];
    let auxiliary = || Ok(step.each("terms", |term| term.doubles("values"))?[0]);
    let mut fields = Vec::new();
    let predictor: Box<dyn Predictor> = match step.choice("predictor", &kinds)? {
        Kind::Additive => {
            let model = fit_additive(step, &class, 0, runtime)?;
            if wanted {
                fields = diagnostics(&model, &class, step, runtime)?;
            }
            Box::new(model)
        }
        Kind::Ratio => Box::new(Ratio { auxiliary: auxiliary()?, settings }),
        Kind::Auxiliary => Box::new(AuxiliaryValue(auxiliary()?)),
        Kind::MultiplyRobust => {
            let terms = step.terms("terms")?;
            let models = |name| {
                step.each(name, |model| {
                    Ok(model.indices("terms")?.iter().map(|&t| terms[t]).collect())
                })
            };
            Box::new(MultiplyRobust::new(
                &models("outcome")?,
                &models("response")?,
                &class,
                settings,
                runtime,
            )?)
        }
    };
    Ok((ModelImputer::new(class, settings, predictor, runtime)?, fields))
}

pub fn impute(input: &Input, runtime: Runtime) -> Result<Output> {
    impute_parts(input, runtime, |part, seed, runtime| {
        let (imputer, mut fields) = imputer(part, true, runtime)?;
        fields.push(("values", Output::draw(imputer.fitted().draw(seed, runtime)?)));
        Ok(Output::Record(fields))
    })
}

pub fn restore<'a>(part: Part<'_, 'a>, runtime: Runtime) -> Result<Box<dyn Imputer + 'a>> {
    Ok(Box::new(imputer(part, false, runtime)?.0))
}
