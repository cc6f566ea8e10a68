# A survey design as stages of sampling.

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

# Units that are drawn independently are each a stratum, and vary about zero.
is_poisson <- function(design) {
  pairs <- if (inherits(design, "pps") && design$variance == "HT") design$dcheck[[1]]
  inherits(pairs$dcheck, "diagonalMatrix") && length(pairs$id) == length(design$prob)
}

# The design's weights need not be the inverses of the probabilities that its variance uses.
poisson_fractions <- function(design) {
  pairs <- design$dcheck[[1]]
  1 - pairs$dcheck[cbind(pairs$id, pairs$id)]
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
      stratum = seq_len(rows), unit = seq_len(rows), sampled = rep.int(1L, rows),
      fraction = poisson_fractions(design), rule = "adjust"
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
