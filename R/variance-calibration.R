# What survey recorded of postStratify(), rake() and calibrate().

# The calibrations in the order in which they were made, as Rust's `Benchmark` reads them.
design_benchmarks <- function(design) {
  check_pairs_kept(design)
  lapply(design$postStrata, function(record) {
    if (inherits(record, "greg_calibration")) {
      list(regression = regression_benchmark(record))
    } else {
      list(margins = margins_of(record))
    }
  })
}

margins_of <- function(record) {
  lapply(if (inherits(record, "raking")) unclass(record) else list(record), function(margin) {
    list(groups = match(c(margin), unique(c(margin))), weights = as.double(attr(margin, "weights")))
  })
}

# Survey replaces weighted values z by z - w Q Q' z / w, for an orthonormal basis Q. A replicate has those residuals
# if its multipliers are corrected along Q / w until the totals of w Q hold. For the ratio estimator, Q / w is constant.
regression_benchmark <- function(record) {
  if (record$stage != 0) {
    fail("calibrated", c(
      "A calibration within clusters cannot be repeated in replicates.",
      i = "Use {.fn analytic_variance}."
    ))
  }
  basis <- calibration_basis(record)
  weights <- as.vector(record$w) / mean(abs(as.vector(record$w)))
  list(weighted = as.double(basis * weights), instruments = as.double(basis / replace(weights, weights == 0, Inf)))
}

calibration_basis <- function(record) {
  if (inherits(record$qr, "qr")) {
    qr.Q(record$qr)[, seq_len(record$qr$rank), drop = FALSE]
  } else {
    as.matrix(Matrix::qr.Q(record$qr))
  }
}

# Survey's residuals keep more digits, but it needs a value for each row and total. It is asked for up to so many.
survey_residual_cells <- 1e6

# A calibrated design's `layout` with its `calibrations` as Rust reads them, to find the covariance of `count` totals.
# It is NULL where that is left to survey, which alone knows how it treats lonely units after a calibration.
calibrated_layout <- function(design, layout, count) {
  cells <- prod(length(design$prob), count)
  may_be_lonely <- has_lonely_units(layout$stages) || isTRUE(getOption("survey.adjust.domain.lonely"))
  if (is.null(layout) || cells <= survey_residual_cells || may_be_lonely) {
    return(NULL)
  }
  records <- lapply(design$postStrata, projections_of)
  projections <- unlist(records, recursive = FALSE, use.names = FALSE)
  if (sum(vapply(projections, projection_width, numeric(1), length(design$prob)))^2 > cells) {
    return(NULL)
  }
  # Survey goes through the margins of a raking ten times.
  rounds <- ifelse(vapply(design$postStrata, inherits, logical(1), "raking"), 10, 1)
  places <- split(seq_along(projections), rep(seq_along(records), lengths(records)))
  order <- unlist(Map(rep, places, rounds), use.names = FALSE)
  c(layout, list(calibrations = list(projections = projections, order = order)))
}

# The number of a projection's columns, which is infinite if Rust cannot apply it.
projection_width <- function(projection, rows) {
  if (is.null(projection) || !is.finite(sum(projection$instruments))) {
    return(Inf)
  }
  if (is.null(projection$groups)) length(projection$weighted) / rows else max(projection$groups)
}

# How survey takes the residuals from one calibration, as a list of Rust's `Projection`. One that Rust lacks is NULL.
projections_of <- function(record) {
  if (inherits(record, "greg_calibration")) {
    is_plain <- record$stage == 0 && inherits(record$qr, "qr") && all(record$w != 0)
    return(list(if (is_plain) c(regression_benchmark(record), list(groups = NULL))))
  }
  # A post-stratum's mean is weighted as the design was before, and that of a raking's margin is not weighted.
  before <- as.double((if (!inherits(record, "raking")) attr(record, "oldweights")) %||% 1)
  lapply(margins_of(record), function(margin) {
    weights <- margin$weights
    if (!inherits(record, "raking")) weights[weights == 0 & before == 0] <- 1
    sizes <- sum_by(rep_len(before, length(weights)), margin$groups, max(margin$groups))
    list(weighted = weights, instruments = before / weights / sizes[margin$groups], groups = margin$groups)
  })
}

# The rows whose weight a regression calibration has all but removed; see `held` in Rust's `Study`.
held_rows <- function(design) {
  if (!any(vapply(design$postStrata, inherits, logical(1), "greg_calibration"))) {
    return(integer())
  }
  factors <- abs(Reduce(`*`, as.data.frame(design$allprob)) / design$prob)
  which(factors > 0 & factors < 0.2 * stats::median(factors[factors > 0], na.rm = TRUE))
}

# What one regression calibration leaves of the `weighted` columns.
calibration_residuals <- function(weighted, record) {
  benchmark <- lapply(regression_benchmark(record), matrix, nrow(weighted))
  weighted - benchmark$weighted %*% crossprod(benchmark$instruments, weighted)
}

# Rows outside a subset still have residuals from a calibration, but survey has erased their pairs' probabilities.
check_pairs_kept <- function(design) {
  if (!inherits(design, "pps") || is.null(design$postStrata) || all(is.finite(design$prob))) {
    return(invisible())
  }
  fail("calibrated", c(
    "A subset of a calibrated design {describe(design)} lacks what its variance needs.",
    i = "Impute the whole design and ask for the subset with {.arg by}."
  ))
}

# Survey's linearisation takes the residuals from the first calibration first, whereas the weights meet the last one
# exactly. Where the calibration variables are related, that can make its variance several times too large.
warn_calibration_order <- function(x, question) {
  if (!inherits(x$design, "survey.design2") || length(x$design$postStrata) < 2) {
    return(invisible())
  }
  design <- design_on(x$data, design_weights(x), x$design)
  reversed <- design
  reversed$postStrata <- rev(design$postStrata)
  estimates <- seq_len(nrow(question$keys))
  batches <- split(estimates, estimates %/% ceiling(5 * survey_residual_cells / length(x$weights)))
  ratios <- unlist(lapply(batches, function(batch) {
    columns <- estimand_columns(lapply(batch, estimand_rows, estimands = question), design)
    sqrt(diag(survey_covariance(columns, design)) / diag(survey_covariance(columns, reversed)))
  }))
  is_off <- which(abs(log(ratios)) > 0.1)
  if (length(is_off) > 0) {
    caution("calibration_order", c(
      "This design was calibrated several times, and survey's linearisation, used here, does not allow for the order.",
      x = "That changes the standard error of {.val {estimate_labels(question$keys)[is_off]}} by more than 10%.",
      i = "Use {.fn boot_variance}, or calibrate to all the totals at once."
    ))
  }
}
