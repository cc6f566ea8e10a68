#' Checks for bias
#'
#' @name svyimpute-checks
NULL

# The chance of a false alarm in one call, whatever the number of its estimates.
false_alarm_rate <- 0.02

# The bias, as a share of half the interval, at which a 95% interval covers about 92%.
harmful_bias <- 0.25

is_checking <- function() {
  check_flag(getOption("svyimpute.check_bias", TRUE), "options(svyimpute.check_bias)")
}

# The `estimate` with its bias, after any warning that it deserves. `slopes` are those of `estimate_slopes()`. The
# `stages` of the design and the `bias` are worked out here unless the caller has them.
checked_estimate <- function(estimate, x, question, slopes, stages = NULL, bias = NULL) {
  steps <- filling_steps(x, question$columns)
  errors <- sqrt(estimate$components$total)
  is_function <- is.null(question$terms)
  is_warned <- if (is_function) keeping_stream(is_curved_function(x, question, errors)) else question$is_narrowed
  if (is_function && is_warned) warn_narrowed("statistic, as it is not linear in them")
  if (!is_checking() || length(steps) == 0) {
    return(with_bias(estimate, if (is_checking() && is.null(x$adjustment)) list(estimate = 0, variance = 0)))
  }
  delayedAssign("clusters", first_stage_clusters(x, stages))
  bias <- bias %||% muted_bias(x, question, steps, clusters)
  bias$variance <- bias$variance * hidden_clustering(x, estimate)
  estimate <- with_bias(estimate, bias, slopes)
  flagged <- biased_estimates(estimate, bias$df)
  estimate$details$is_biased[flagged] <- TRUE
  if (is_warned) {
    return(estimate)
  }
  if (length(flagged) > 0) warn_biased(estimate, flagged, bias_causes(x, question, flagged, clusters))
  if (!is_function && !any_step(steps, goes_beyond_design)) warn_exposed(x, question, steps, errors / abs(slopes))
  estimate
}

# The user's function may fail, warn or draw random numbers under the check's weights. None of that concerns the user.
muted_bias <- function(x, question, steps, clusters) {
  if (!is.null(question$terms)) {
    return(estimated_bias(x, question, steps, clusters))
  }
  tryCatch(keeping_stream(muted(estimated_bias(x, question, steps, clusters))), error = function(error) unknown_bias)
}

# Replicate weights and a second phase do not show their clusters, so the design effect stands in for them.
hidden_clustering <- function(x, estimate) {
  if (!inherits(x$design, "svyrep.design") && !is_two_phase(x$design)) {
    return(1)
  }
  weights <- x$weights[x$weights != 0]
  of_weights <- mean(weights^2) / mean(weights)^2
  pmax(1, estimate$components$naive / estimate$details$simple_variance / of_weights, na.rm = TRUE)
}

with_bias <- function(estimate, bias, slopes = 1) {
  bias <- bias %||% unknown_bias
  known <- function(values) rep_len(replace(values, !is.finite(values), NA), length(estimate$estimate))
  added <- list(bias = known(bias$estimate * slopes), bias_se = known(sqrt(bias$variance) * abs(slopes)))
  estimate$details <- list2DF(c(estimate$details, added, list(is_biased = logical(length(estimate$estimate)))))
  estimate
}

# The estimates whose bias is both clear and harmful, with the worst first.
biased_estimates <- function(estimate, df = NULL) {
  bias <- abs(estimate$details$bias)
  tests <- max(1, sum(estimate$details$bias_se > 0, na.rm = TRUE))
  critical <- stats::qt(1 - false_alarm_rate / 2 / tests, pmin(estimate$df, df %||% Inf))
  is_clear <- bias > critical * estimate$details$bias_se & bias > 1e-9 * abs(estimate$estimate)
  if (!any(is_clear, na.rm = TRUE)) {
    return(integer())
  }
  bounds <- interval_bounds(estimate)
  shares <- unname(bias / (bounds[, 2] - bounds[, 1]) * 2)
  flagged <- which(is_clear & shares > harmful_bias)
  flagged[order(-shares[flagged])]
}

warn_biased <- function(estimate, flagged, causes) {
  worst <- flagged[1]
  labels <- names(estimate$estimate)[flagged]
  shown <- function(value) format(signif(value, 2), scientific = 6, big.mark = ",", decimal.mark = ".")
  finding <- paste(
    "Imputation has probably biased {first_labels(labels)}. The bias{if (length(labels) > 1) ' of the first' else ''}",
    "is about {shown(estimate$details$bias[worst])}, give or take {shown(estimate$details$bias_se[worst])}, against a",
    "standard error of {shown(sqrt(estimate$components$total[worst]))}."
  )
  advice <- stats::setNames(sprintf("{causes[%d]}", seq_along(causes)), rep("i", length(causes)))
  caution("bias", c(finding, advice, i = "See {.code help(\"svyimpute-checks\")}."), estimates = labels)
}

first_labels <- function(labels) {
  paste(if (length(labels) == 1) "the estimate" else "the estimates", first_few(encodeString(labels, quote = "\""), 3))
}
