//! Jobs of the donor methods.
//!
//! Each returns for a part its `donors` (rows; zero where none was left) and, if it has a table, `k`
//! `candidates` (numbered among the respondents) with their `probabilities` for each recipient.

use crate::imputers::{Part, impute_parts, parts};
use crate::input::Input;
use crate::models::fit_additive;
use crate::output::Output;
use svyimpute_core::imputation::balanced_knn::{Neighbourhood, Pattern, donor_probabilities};
use svyimpute_core::imputation::donors::{DonorTable, Selection};
use svyimpute_core::imputation::hotdeck::{HotDeck, Sampling};
use svyimpute_core::imputation::kernel::{Kernel, draw_file};
use svyimpute_core::imputation::kernel_pool::Features;
use svyimpute_core::imputation::matching::{Matcher, NOBODY};
use svyimpute_core::imputation::neighbour::{
    Chances, NeighbourImputer, Neighbourhoods, prediction_space,
};
use svyimpute_core::imputation::space::{Distance, Space, masked_variables};
use svyimpute_core::imputation::{Class, Imputer};
use svyimpute_core::numerics::neighbours::Neighbours;
use svyimpute_core::{Result, Runtime, Seed};

const DISTANCES: [(&str, Distance); 4] = [
    ("mahalanobis", Distance::Mahalanobis),
    ("euclidean", Distance::Euclidean),
    ("manhattan", Distance::Manhattan),
    ("gower", Distance::Gower),
];

/// Respondents as R numbers them, with zero for nobody.
fn numbers(input: &Input, name: &str) -> Result<Vec<u32>> {
    Ok(input.integers(name)?.iter().map(|&number| (number as u32).wrapping_sub(1)).collect())
}

fn numbered(respondents: &[u32]) -> Output {
    Output::Integers(respondents.iter().map(|&i| i.wrapping_add(1) as i32).collect())
}

fn neighbourhoods<'a>(part: Part<'_, 'a>, runtime: Runtime) -> Result<Neighbourhoods<'a>> {
    let (step, class) = (part.step, part.class()?);
    let modelled = if step.optional("basis_sizes").is_some() { class.targets.len() } else { 0 };
    let models = runtime.map(modelled, |target| fit_additive(step, &class, target, runtime))?;
    let space = match modelled {
        0 => Space::new(
            &step.terms("terms")?,
            &class,
            step.choice("distance", &DISTANCES)?,
            runtime,
        )?,
        _ => prediction_space(&models, &class, None, runtime)?,
    };
    let eligible =
        part.stored.optional("eligible").map(|_| numbers(part.stored, "eligible")).transpose()?;
    let eligible = eligible
        .map(|positions| Neighbours { width: positions.len() / class.recipients.len(), positions });
    let k_is_free = step.optional("k").is_none();
    let chances = [
        ("equal", Chances::Equal),
        ("weighted", Chances::Weighted),
        ("balanced", Chances::Balanced { k_is_free }),
        ("fixed", Chances::Fixed),
    ];
    let selections = [
        ("independent", Selection::Independent),
        ("auxiliaries", Selection::Auxiliaries),
        ("targets", Selection::Targets { domains: step.optional_integers("domains")? }),
    ];
    Ok(Neighbourhoods {
        k: part
            .stored
            .count("pool")
            .or_else(|_| part.stored.count("k"))
            .or_else(|_| step.count("k"))
            .unwrap_or(1),
        chances: step.choice("chances", &chances)?,
        selection: step.choice("balances", &selections)?,
        capacities: part.stored.optional_integers("capacities")?,
        matcher: Matcher { space, eligible },
        class,
        models,
    })
}

fn record(
    class: &Class,
    donors: &[u32],
    table: Option<DonorTable>,
    dropped: &[usize],
) -> Vec<(&'static str, Output)> {
    let row = |&donor: &u32| {
        if donor == NOBODY { 0 } else { class.respondents[donor as usize] as i32 + 1 }
    };
    let mut fields = vec![
        ("donors", Output::Integers(donors.iter().map(row).collect())),
        ("dropped", Output::indices(dropped.to_vec())),
    ];
    if let Some(table) = table {
        fields.push(("k", Output::count(table.width)));
        fields.push(("candidates", numbered(&table.donors)));
        fields.push(("probabilities", Output::Doubles(table.probabilities)));
    }
    fields
}

/// For each part, the `rank` of its auxiliaries and the terms `dropped` as constant or collinear.
pub fn independent_columns(input: &Input, runtime: Runtime) -> Result<Output> {
    impute_parts(input, runtime, |part, _, runtime| {
        let space =
            Space::new(&part.step.terms("terms")?, &part.class()?, Distance::Mahalanobis, runtime)?;
        Ok(Output::Record(vec![
            ("rank", Output::count(space.whitened.dimension())),
            ("dropped", Output::indices(space.dropped)),
        ]))
    })
}

/// For each of the `searches` in the only part: the `width` nearest respondents of its recipients
/// numbered `seekers`, from `among` some or from all.
pub fn candidates(input: &Input, runtime: Runtime) -> Result<Output> {
    let (method, searches) =
        (neighbourhoods(parts(input)?[0], runtime)?, input.each("searches", Ok)?);
    let found = runtime.track(searches.len(), |index, runtime| {
        let everyone = || (0..method.class.respondents.len() as u32).collect();
        let among = numbers(searches[index], "among").unwrap_or_else(|_| everyone());
        let finder =
            method.matcher.finder(&among, numbers(searches[index], "seekers")?, runtime)?;
        let found = finder.find(input.count("width")?, input.seed()?.child(index), runtime)?;
        Ok(Output::Record(vec![
            ("seekers", numbered(&found.seekers)),
            ("candidates", numbered(&found.lists.positions)),
        ]))
    })?;
    Ok(Output::List(found))
}

pub fn neighbours(input: &Input, runtime: Runtime) -> Result<Output> {
    impute_parts(input, runtime, |part, seed, runtime| {
        let method = neighbourhoods(part, runtime)?;
        let (donors, table) = method.impute(seed, runtime)?;
        let dropped = method
            .models
            .first()
            .map_or(&method.matcher.space.dropped, |model| &model.matrix.dropped);
        Ok(Output::Record(record(&method.class, &donors, Some(table), dropped)))
    })
}

/// The parts of one class, listed in `groups`, are balanced together. `variables` has every term of
/// any step, and a step's `known` says which of them it has.
pub fn balanced_knn(input: &Input, runtime: Runtime) -> Result<Output> {
    let (parts, seed) = (parts(input)?, input.seed()?);
    let (groups, variables) =
        (input.each("groups", |group| group.indices("parts"))?, input.terms("variables")?);
    let outputs = runtime.track(groups.len(), |index, runtime| {
        let (group, seed) = (&groups[index], seed.child(index));
        let methods = runtime.map(group.len(), |p| neighbourhoods(parts[group[p]], runtime))?;
        let patterns = runtime.map(group.len(), |p| {
            let (Neighbourhoods { class, matcher, .. }, known) =
                (&methods[p], parts[group[p]].step.indices("known")?);
            let variables = (group.len() > 1).then(|| masked_variables(&variables, &known, class));
            Ok(Pattern {
                space: &matcher.space,
                finder: matcher.everyone(runtime)?,
                weights: class.recipient_weights(class.weights),
                variables,
            })
        })?;
        let step = parts[group[0]].step;
        let neighbourhood = match step.optional("k") {
            Some(_) => Neighbourhood::Fixed(step.count("k")?),
            None => Neighbourhood::Smallest { limit: input.count("k_limit")? },
        };
        let found = donor_probabilities(&patterns, neighbourhood, seed.child(0), runtime)?;
        drop(patterns);
        let finish = |((method, table), &part): ((&Neighbourhoods, DonorTable), &usize)| {
            let donors = method.draw(
                &table,
                &method.class.recipient_weights(method.class.weights),
                seed.child(1 + part),
                runtime,
            )?;
            let mut fields =
                record(&method.class, &donors, Some(table), &method.matcher.space.dropped);
            fields.push(("balanced", Output::Flag(found.balanced)));
            Ok((part, Output::Record(fields)))
        };
        methods.iter().zip(found.tables).zip(group).map(finish).collect::<Result<Vec<_>>>()
    })?;
    let mut outputs: Vec<(usize, Output)> = outputs.into_iter().flatten().collect();
    outputs.sort_by_key(|output| output.0);
    Ok(Output::List(outputs.into_iter().map(|output| output.1).collect()))
}

/// The table of a part has one column of donors for each of the `files`.
pub fn kernel(input: &Input, runtime: Runtime) -> Result<Output> {
    let (parts, seed, files) = (parts(input)?, input.seed()?, input.count("files")?);
    let features = Features {
        epanechnikov: input.flag("epanechnikov")?,
        lagrange: input.flag("lagrange")?,
        reorient: input.flag("reorient")?,
        shrink: input.flag("shrink")?,
    };
    let methods = runtime.map(parts.len(), |p| neighbourhoods(parts[p], runtime))?;
    let kernels = runtime.track(parts.len(), |p, runtime| {
        Kernel::new(
            &methods[p].class,
            &methods[p].matcher,
            methods[p].k,
            features,
            seed.child(0).child(p),
            runtime,
        )
    })?;
    let range = input.optional_doubles("range")?.map(|range| [range[0], range[1]]);
    let drawn = runtime.track(files, |file, runtime| {
        draw_file(&kernels, range, seed.child(1).child(file), runtime)
    })?;
    let output = |(p, method): (usize, &Neighbourhoods)| {
        let mut table = DonorTable::blank(method.class.recipients.len(), files);
        for (cell, donor) in table.donors.iter_mut().enumerate() {
            *donor = drawn[cell % files][p][cell / files];
        }
        Output::Record(record(
            &method.class,
            &drawn[0][p],
            Some(table),
            &method.matcher.space.dropped,
        ))
    };
    Ok(Output::List(methods.iter().enumerate().map(output).collect()))
}

/// A method of R's own has no table. Its nearest neighbours stand in, to model the unseen values.
pub fn restore_neighbours<'a>(
    part: Part<'_, 'a>,
    runtime: Runtime,
) -> Result<Box<dyn Imputer + 'a>> {
    let method = neighbourhoods(part, runtime)?;
    let table = match part.stored.optional("candidates") {
        Some(_) => DonorTable {
            width: part.stored.count("k")?,
            donors: numbers(part.stored, "candidates")?,
            probabilities: part.stored.doubles("probabilities")?.to_vec(),
        },
        None => method.impute(Seed(0), runtime)?.1,
    };
    Ok(Box::new(NeighbourImputer { method, table, donates: part.step.flag("has_donors")? }))
}

fn hot_deck<'a>(part: Part<'_, 'a>) -> Result<HotDeck<'a>> {
    let samplings = [
        ("with_replacement", Sampling::WithReplacement),
        ("without_replacement", Sampling::WithoutReplacement),
        ("balanced", Sampling::Balanced { domains: part.step.optional_integers("domains")? }),
    ];
    HotDeck::new(
        part.class()?,
        part.step.choice("selection", &samplings)?,
        part.step.flag("weighted")?,
    )
}

/// A fractional one if the step has a number of `files`.
pub fn hotdeck(input: &Input, runtime: Runtime) -> Result<Output> {
    impute_parts(input, runtime, |part, seed, runtime| {
        let hot_deck = hot_deck(part)?;
        let table = part
            .step
            .count("files")
            .ok()
            .map(|count| hot_deck.deck().fractions(count, seed, runtime))
            .transpose()?;
        let donors = match &table {
            Some(table) => table.donors.iter().step_by(table.width).copied().collect(),
            None => hot_deck.deck().donors(seed, runtime)?,
        };
        Ok(Output::Record(record(&hot_deck.class, &donors, table, &[])))
    })
}

pub fn restore_hotdeck<'a>(part: Part<'_, 'a>, _: Runtime) -> Result<Box<dyn Imputer + 'a>> {
    Ok(Box::new(hot_deck(part)?))
}
