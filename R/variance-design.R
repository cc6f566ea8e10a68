# From a survey design to a plan for replicating it.
#
# A plan has `stages` or `given` weights for Rust; `scales`, with which the squared deviations of
# the replicates add up to a variance; `fractions`, the share of each row's variance that finite
# population corrections remove; the degrees of freedom `df`; and a `title`.

plan_titles <- c(
  rao_wu = "Rao-Wu bootstrap", pseudo_population = "pseudo-population bootstrap",
  mirror_match = "mirror-match bootstrap", replicate_weights = "the design's replicate weights"
)

new_plan <- function(...) {
  defaults <- list(
    scheme = "rao_wu", stages = list(), benchmarks = list(), fractions = 0, scales = numeric(),
    centred = TRUE, is_jackknife = FALSE, is_grouped = FALSE, omits_nonresponse = FALSE
  )
  replace(defaults, names(list(...)), list(...))
}

replication_plan <- function(x, replicates, method) {
  is_given <- inherits(x$design, "svyrep.design")
  if (method == "auto") {
    method <- if (is_given) "replicate_weights" else "rao_wu"
  }
  if (is_given != (method == "replicate_weights")) {
    refuse_method(method, if (is_given) "has only replicate weights" else "has no replicate weights")
  }
  if (is_given) {
    return(given_plan(x$design))
  }
  layout <- design_stages(x)
  check_scheme_suits(method, layout$stages)
  new_plan(
    scheme = method, stages = layout$stages, fractions = layout$fractions,
    benchmarks = design_benchmarks(x), df = min(design_df(layout$stages, design_weights(x)), replicates - 1),
    scales = rep(layout$inflation / (replicates - 1), replicates * any(layout$fractions < 1)),
    title = plan_titles[[method]], omits_nonresponse = method != "rao_wu"
  )
}

refuse_method <- function(method, reason) {
  fail("invalid_variance", c(
    "{.arg method} is {.val {method}}, but the design {reason}.",
    i = "Use {.code method = \"auto\"}."
  ))
}

check_scheme_suits <- function(method, stages) {
  for (stage in stages[method != "rao_wu"]) {
    first <- rep.int(cumsum(stage$present) - stage$present + 1, stage$present)
    if (any(stage$fractions != stage$fractions[first])) {
      refuse_method(method, "has unequal probabilities within a stratum")
    }
    if (method == "pseudo_population" && any(stage$fractions == 0)) {
      refuse_method(method, "has no population sizes (fpc)")
    }
  }
}

design_stages <- function(x) {
  if (!is.null(x$design) && !inherits(x$design, "survey.design2") && !is_poisson(x$design)) {
    fail("design", c(
      "A design {describe(x$design)} cannot be resampled.",
      i = "Use {.fn analytic_variance}, declare it with {.code pps = \"brewer\"}, or pass replicate weights."
    ))
  }
  layers <- design_layers(x$design, length(x$weights))
  layout <- list(stages = list(), fractions = 1, second_moment = 1, inflation = 1)
  for (depth in seq_along(layers)) {
    layout <- add_stage(layout, layers[[depth]], depth)
    if (all(layout$fractions == 0)) break
  }
  layout
}

# Replicate weights do not say what sampling fraction they allow for, so none is assumed.
given_facts <- function(design) {
  list(fractions = numeric(NROW(design$pweights)), df = max(1, survey::degf(design)))
}

given_plan <- function(design) {
  loadNamespace("survey")
  given <- as.matrix(stats::weights(design, "analysis"))
  if (!is.finite(sum(given))) {
    fail("weights", c(
      "The replicate weights are not finite in {rows_named(which(!is.finite(rowSums(given))))}.",
      i = "Correct them; a row left out of a replicate has weight zero."
    ))
  }
  facts <- given_facts(design)
  new_plan(
    given = as.double(given), fractions = facts$fractions, df = facts$df,
    scales = design$scale * rep_len(design$rscales, ncol(given)), centred = !isTRUE(design$mse),
    title = paste0(plan_titles[["replicate_weights"]], " (", design$type, ")"),
    is_jackknife = startsWith(design$type, "JK")
  )
}

# What survey recorded of postStratify(), rake() and calibrate(): `groups`, or the `columns` whose
# totals survey's own variance takes as fixed.
design_benchmarks <- function(x) {
  records <- unlist(recursive = FALSE, lapply(x$design$postStrata, function(record) {
    if (inherits(record, "raking")) unclass(record) else list(record)
  }))
  lapply(records, function(record) {
    is_regression <- inherits(record, "greg_calibration")
    if (any(design_weights(x) == 0) || (is_regression && (record$stage != 0 || !inherits(record$qr, "qr")))) {
      fail("calibrated", c(
        "This calibration cannot be repeated in replicates: it is subsetted, sparse or within clusters.",
        i = "Make a replicate design with {.fn survey::as.svrepdesign}, calibrate that, then impute.",
        i = "Or impute the whole design and ask for the subset with {.arg by}."
      ))
    }
    if (!is_regression) {
      return(list(groups = match(c(record), unique(c(record)))))
    }
    span <- qr(qr.Q(record$qr)[, seq_len(record$qr$rank), drop = FALSE] * c(record$w) / design_weights(x))
    list(columns = as.double(qr.Q(span)))
  })
}

# Units that are drawn independently are each a stratum, and vary about zero.
is_poisson <- function(design) {
  inherits(design, "pps") && design$variance == "HT" && inherits(design$dcheck[[1]]$dcheck, "diagonalMatrix")
}

# For each stage and row: its stratum, its unit, the units sampled in the stratum, their fraction.
design_layers <- function(design, rows) {
  if (is.null(design)) {
    return(list(list(
      stratum = rep.int(1L, rows), unit = seq_len(rows), sampled = rep.int(rows, rows),
      fraction = numeric(rows)
    )))
  }
  if (is_poisson(design)) {
    return(list(list(
      stratum = seq_len(rows), unit = seq_len(rows), sampled = rep.int(1L, rows), fraction = design$allprob[[1]],
      rule = "adjust"
    )))
  }
  population <- design$fpc$popsize
  ultimate <- is.null(population) || isTRUE(getOption("survey.ultimate.cluster"))
  lapply(seq_len(if (ultimate) 1 else min(ncol(population), ncol(design$cluster))), function(depth) {
    sampled <- as.vector(design$fpc$sampsize[, depth])
    fraction <- if (is.null(population)) numeric(rows) else sampled / as.vector(population[, depth])
    list(
      stratum = design$strata[[depth]], unit = design$cluster[[depth]], sampled = sampled,
      fraction = replace(fraction, fraction > 1 - 1e-7, 1)
    )
  })
}

add_stage <- function(layout, layer, depth) {
  codes <- function(ids) if (is.factor(ids)) renumber(as.integer(ids)) else match(ids, unique(ids))
  stratum <- codes(layer$stratum)
  within <- codes(layer$unit)
  unit <- renumber((stratum - 1) * as.double(max(within)) + within)
  unit_row <- match(seq_len(max(unit)), unit)
  stratum_row <- match(seq_len(max(stratum)), stratum)
  damping <- rep_len(sqrt(layout$fractions / layout$second_moment), length(unit))[stratum_row]
  sampled <- layer$sampled[stratum_row]
  lonely <- sampled == 1 & layer$fraction[stratum_row] < 1 & damping > 0
  if (any(lonely)) {
    rule <- layer$rule %||% lonely_rule(layer$stratum[stratum_row][lonely], depth, all(lonely))
    if (rule != "adjust") damping[lonely] <- 0
    if (rule == "average" && depth == 1) layout$inflation <- length(lonely) / sum(!lonely)
  }
  layout$stages[[depth]] <- list(
    unit = unit, present = tabulate(stratum[unit_row]), sampled = as.integer(sampled),
    fractions = layer$fraction[unit_row], damping = damping,
    reach = rep_len(layout$fractions, length(unit))[stratum_row]
  )
  layout$second_moment <- layout$second_moment * (1 + damping[stratum]^2 * (1 - layer$fraction))
  layout$fractions <- layout$fractions * layer$fraction
  layout
}

lonely_rule <- function(strata, depth, everywhere) {
  rule <- check_choice(
    getOption("survey.lonely.psu", "fail"), "options(survey.lonely.psu)",
    c("fail", "remove", "certainty", "adjust", "average")
  )
  if (rule == "fail" || (rule == "average" && everywhere && depth == 1)) {
    fail("lonely_psu", c(
      paste(
        "{counted(length(strata), 'stratum has', 'strata have')} only one sampled unit at stage",
        "{depth}: {first_few(as.character(strata))}."
      ),
      i = "Merge strata, or set {.code options(survey.lonely.psu = \"adjust\")}."
    ))
  }
  rule
}

# Units less strata, at the first stage that has any to spare, as survey::degf() counts them.
design_df <- function(stages, weights) {
  for (stage in stages) {
    units <- tabulate(stage$unit[weights != 0], length(stage$fractions)) > 0
    strata <- rep.int(seq_along(stage$present), stage$present)[units]
    df <- length(strata) - length(unique(strata))
    if (df > 0) {
      return(df)
    }
  }
  max(1, sum(weights > 0) - 1)
}
