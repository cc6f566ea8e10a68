# The design's variance for totals of complete columns.

# What a variance needs to know of the design: the sampling `fractions` that it allows for, its degrees of
# freedom `df`, and either its replicate weights as a `plan` or, for a plain multistage design, its `layout`. A
# multistage design that was calibrated has its layout as `uncalibrated`.
design_facts <- function(x) {
  design <- x$design
  if (inherits(design, "svyrep.design")) {
    plan <- given_plan(design)
    return(list(fractions = plan$fractions, df = plan$df, plan = plan))
  }
  if (inherits(design, "pps") || is_two_phase(design)) {
    check_pairs_kept(design)
    return(list(fractions = pairwise_fractions(design), df = max(1, survey::degf(design))))
  }
  if (is_balanced(design)) {
    layout <- design$balancing
    df <- suppressWarnings(cube_residuals(matrix(layout$prob), layout)$df)
    return(list(fractions = design$allprob[[1]], df = df))
  }
  layout <- design_stages(design, length(x$weights))
  list(
    fractions = layout$fractions, df = design_df(layout$stages, design_weights(x)),
    layout = if (is.null(design$postStrata)) layout, uncalibrated = if (!is.null(design$postStrata)) layout
  )
}

# For designs whose variance is a sum over pairs of units.
pairwise_fractions <- function(design) {
  probabilities <- function(design) pmin(1, unname(apply(as.matrix(design$allprob), 1, prod)))
  if (is_two_phase(design)) {
    first <- design_stages(design$phase1$full, length(design$subset))
    return(first$fractions[design$subset] * probabilities(design$phase2))
  }
  if (is_poisson(design)) poisson_fractions(design) else probabilities(design)
}

# Whether a design still holds rows of a balanced sample, each once.
is_balanced <- function(design) {
  !is.null(design$balancing) && all(rownames(design$cluster) %in% design$balancing$units) &&
    all(vapply(design$postStrata, inherits, logical(1), "greg_calibration"))
}

# The covariance matrix for the totals of the columns, which is survey's own unless the sample is balanced. Rust
# has the same for a plain multistage design, where survey's loop over clusters would be slow.
design_covariance <- function(x, columns) {
  design <- design_on(x$data, design_weights(x), x$design)
  balanced <- is_balanced(design)
  weighted <- columns / design$prob
  # Survey 4.1 ignores the calibration of a design that holds its pairs' probabilities.
  while ((balanced || inherits(design, "pps")) && inherits(design$postStrata[[1]], "greg_calibration")) {
    weighted <- calibration_residuals(weighted, design$postStrata[[1]])
    columns <- weighted * replace(design$prob, design$prob == Inf, 0)
    design$postStrata <- if (length(design$postStrata) > 1) design$postStrata[-1]
  }
  if (!balanced) {
    return(checked_survey_covariance(columns, design))
  }
  layout <- design$balancing
  expanded <- matrix(0, length(layout$units), ncol(columns))
  expanded[match(rownames(design$cluster), layout$units), ] <- weighted
  parts <- cube_residuals(expanded[layout$is_random, , drop = FALSE], layout)
  crossprod(rbind(parts$residuals, parts$landing))
}

survey_covariance <- function(columns, design) {
  # Survey warns of each lonely unit in a domain, whose treatment the user has chosen.
  unname(as.matrix(stats::vcov(suppressWarnings(survey::svytotal(columns, design))))[, , drop = FALSE])
}

checked_survey_covariance <- function(columns, design) {
  refuse <- function(reason) {
    fail("design", c(
      "The survey package finds no variance for this design: {reason}",
      i = "Check it with {.fn survey::svytotal} on a complete variable, or pass replicate weights."
    ))
  }
  covariance <- tryCatch(survey_covariance(columns, design), error = function(error) refuse(conditionMessage(error)))
  if (!all(is.finite(covariance)) || any(diag(covariance) < -1e-10 * colSums((columns / design$prob)^2))) {
    refuse("its estimate is negative or undefined.")
  }
  diag(covariance) <- pmax(0, diag(covariance))
  covariance
}
