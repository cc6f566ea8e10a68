# From a survey design to a plan for replicating it.
#
# A plan has `stages` or `given` weights for Rust; `scales`, with which the squared deviations of
# the replicates add up to a variance; `fractions`, the share of each row's variance that finite
# population corrections remove; the degrees of freedom `df`; and a `title`.

replication_plan <- function(x, replicates) {
  design <- x$design
  if (inherits(design, "svyrep.design")) {
    return(given_plan(design))
  }
  check_resampleable(design)
  layers <- design_layers(design, length(x$weights))
  plan <- list(stages = list(), fractions = 1, second_moment = 1, inflation = 1)
  for (depth in seq_along(layers)) {
    plan <- add_stage(plan, layers[[depth]], depth)
    if (all(plan$fractions == 0)) break
  }
  if (all(plan$fractions == 1)) {
    replicates <- 0
  }
  list(
    stages = plan$stages, fractions = plan$fractions, df = design_df(plan$stages, x$weights),
    scales = rep(plan$inflation / (replicates - 1), replicates), centred = TRUE,
    title = "Rao-Wu bootstrap"
  )
}

# Replicate weights do not say what sampling fraction they allow for, so none is assumed.
given_plan <- function(design) {
  loadNamespace("survey")
  given <- as.matrix(stats::weights(design, "analysis"))
  if (!is.finite(sum(given))) {
    fail("weights", c(
      "The replicate weights are not finite in {rows_named(which(!is.finite(rowSums(given))))}.",
      i = "Correct them; a row left out of a replicate has weight zero."
    ))
  }
  list(
    given = as.double(given), fractions = numeric(nrow(given)), df = max(1, survey::degf(design)),
    scales = design$scale * rep_len(design$rscales, ncol(given)), centred = !isTRUE(design$mse),
    title = paste0("the design's replicate weights (", design$type, ")")
  )
}

check_resampleable <- function(design) {
  if (!is.null(design) && !inherits(design, "survey.design2")) {
    fail("design", c(
      "A design {describe(design)} cannot be resampled.",
      i = "Declare it with {.code pps = \"brewer\"}, or pass replicate weights."
    ))
  }
  if (!is.null(design$postStrata)) {
    fail("calibrated", c(
      "The design is calibrated, and its replicates would not be.",
      i = "Make a replicate design with {.fn survey::as.svrepdesign}, calibrate that, then impute."
    ))
  }
}

# For each stage and row: its stratum, its unit, the units sampled in the stratum, their fraction.
design_layers <- function(design, rows) {
  if (is.null(design)) {
    return(list(list(
      stratum = rep.int(1L, rows), unit = seq_len(rows), sampled = rep.int(rows, rows),
      fraction = numeric(rows)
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

add_stage <- function(plan, layer, depth) {
  codes <- function(ids) if (is.factor(ids)) renumber(as.integer(ids)) else match(ids, unique(ids))
  stratum <- codes(layer$stratum)
  within <- codes(layer$unit)
  unit <- renumber((stratum - 1) * as.double(max(within)) + within)
  unit_row <- match(seq_len(max(unit)), unit)
  stratum_row <- match(seq_len(max(stratum)), stratum)
  damping <- rep_len(sqrt(plan$fractions / plan$second_moment), length(unit))[stratum_row]
  sampled <- layer$sampled[stratum_row]
  lonely <- sampled == 1 & layer$fraction[stratum_row] < 1 & damping > 0
  if (any(lonely)) {
    rule <- lonely_rule(layer$stratum[stratum_row][lonely], depth, all(lonely))
    if (rule != "adjust") damping[lonely] <- 0
    if (rule == "average" && depth == 1) plan$inflation <- length(lonely) / sum(!lonely)
  }
  plan$stages[[depth]] <- list(
    unit = unit, present = tabulate(stratum[unit_row]), sampled = as.integer(sampled),
    fractions = layer$fraction[unit_row], damping = damping
  )
  plan$second_moment <- plan$second_moment * (1 + damping[stratum]^2 * (1 - layer$fraction))
  plan$fractions <- plan$fractions * layer$fraction
  plan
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
    units <- tabulate(stage$unit[weights > 0], length(stage$fractions)) > 0
    strata <- rep.int(seq_along(stage$present), stage$present)[units]
    df <- length(strata) - length(unique(strata))
    if (df > 0) {
      return(df)
    }
  }
  max(1, sum(weights > 0) - 1)
}
