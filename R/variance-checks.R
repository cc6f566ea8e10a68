#' Checks for bias
#'
#' A standard error does not cover the bias of an imputer that does not suit the data. So every variance function also
#' estimates that bias, and warns when an interval is not to be trusted. The warning names the likely cause and a
#' remedy. [tidy()][svyimpute-tidiers] and `summary()` show the `bias` of each estimate and its standard error
#' `bias_se`. A positive bias means that the estimate is too high.
#'
#' @section The warnings:
#' * `svyimpute_warning_bias`: the imputer is wrong, on average, for the respondents who are like the recipients. Add
#'   what it left out, use `weighted = TRUE`, or choose a more flexible method.
#' * `svyimpute_warning_narrowed`: the statistic, a computed variable or a domain is not linear in a target that was
#'   filled with predictions. Use donors, or add residuals.
#' * `svyimpute_warning_extrapolation`: recipients far beyond the respondents' range carry much of an estimate's error.
#'   Nothing in the file shows how wrong their values are, so follow those units up.
#' * `svyimpute_warning_heavy_donor`: one unusual value was donated to ten times its own weight or more, and moves an
#'   estimate by much of a standard error. Impute within the strata.
#'
#' The first has the names of the `estimates` as a field of the condition, and the last two have the `rows`. After the
#' warning about predictions, the others are left out. The `summary()` of [simulate_survey()] counts the runs that warn.
#'
#' `options(svyimpute.check_bias = FALSE)` turns off everything but the warning about predictions, and the bias is then
#' `NA`. The checks never change an estimate, a standard error or R's random stream.
#'
#' @section How the bias is estimated:
#' Within a domain, the respondents stand in for the recipients. Each gets a weight \eqn{a_i}: its survey weight times
#' its odds of not responding, scaled so that they add up to the recipients' weight. The odds come from a logistic
#' regression on the imputer's auxiliaries, with bends and products where the rows allow. Up to five other complete
#' columns of the file join them, if they clearly predict response too. Flags of the holes are recognised and left out.
#'
#' Where there is an analytic variance, the imputer has a fitted mean \eqn{\mu} and residuals \eqn{e_i}. For a neighbour
#' method these leave the respondent itself out. With \eqn{y_j^*} the expected imputed value, the bias of a total is
#' estimated by
#' \deqn{\sum_j d_j (y_j^* - \mu_j) - \sum_i a_i e_i.}
#' Its standard error is that of \eqn{\sum_i (W_i - a_i) e_i}, with the implied weights \eqn{W_i} of
#' [analytic_variance()], and it allows for clusters. Other statistics are linearised into totals.
#'
#' A chain, a forest, a computed variable and every other case is checked from the completed file alone. After
#' neighbours or trees, the odds there come from each recipient's nearest respondents. The stand-ins are calibrated to
#' the recipients' predictions from a working model, and the bias is what the recipients add to the estimate less what
#' their stand-ins add. This takes in the noise of the draw, so its standard error is larger, and errs on the large
#' side. A function as `statistic` is computed up to 20 more times for each target that it uses.
#'
#' The warning needs a bias that is both clear and harmful. It is clear if a t test rejects zero at 2% divided by the
#' number of estimates in the call. It is harmful if it exceeds half a standard error or so, which takes the coverage of
#' a 95% interval down to 92%.
#'
#' @section What the checks cannot see:
#' * They assume that the columns of the file explain who responds. If response depends on the missing value itself, no
#'   check can tell; see [mixture_weights()].
#' * A bias below about one standard error often goes unnoticed, and so does a larger one in a small domain.
#'   `vignette("standard-errors")` has the measured rates.
#' * They concern the imputation of the variables and domains that you name. They do not check a reweighting, or the
#'   imputation of a filter.
#' * The bias is `NA` where too few respondents could stand in, for external donors and known totals, and where `rules`
#'   use a column that is neither a target nor an auxiliary. Such a rule tells the imputer more than respondents can.
#' * A column that was computed from a target before its holes were filled, such as a sum that skips them, can cause a
#'   false warning that names it.
#'
#' Do not subtract the bias from the estimate, since the standard error would then be wrong. Change the imputation.
#' @examples
#' data(api, package = "survey")
#' apistrat$enroll[runif(200) < 0.4] <- NA
#' design <- survey::svydesign(ids = ~1, strata = ~stype, fpc = ~fpc, data = apistrat)
#'
#' # High schools are larger, and this model does not know it
#' poor <- analytic_variance(regression_impute(design, enroll ~ meals), statistic = "mean", by = ~stype)
#' tidy(poor)[c("stype", "estimate", "se", "bias", "bias_se")]
#'
#' analytic_variance(regression_impute(design, enroll ~ meals + stype), statistic = "mean", by = ~stype)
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
  is_narrowed <- question$is_narrowed %||% warn_curved_function(x, question, sqrt(estimate$components$total))
  if (!is_checking()) {
    return(with_bias(estimate, unknown_bias))
  }
  if (length(steps) == 0) {
    return(with_bias(estimate, if (is.null(x$adjustment)) list(estimate = 0, variance = 0) else unknown_bias))
  }
  delayedAssign("clusters", first_stage_clusters(x, stages))
  bias <- bias %||% muted_bias(x, question, steps, clusters)
  bias$variance <- bias$variance * hidden_clustering(x, estimate)
  estimate <- with_bias(estimate, bias, slopes)
  flagged <- biased_estimates(estimate, bias$df)
  estimate$details$is_biased[flagged] <- TRUE
  if (!is_narrowed) {
    if (length(flagged) > 0) warn_biased(estimate, flagged, bias_causes(x, question, flagged, clusters, bias$targets))
    warn_exposed(x, question, steps, estimate$components, slopes)
  }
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
  labels <- names(estimate$estimate)[flagged]
  sizes <- cbind(estimate$details$bias, estimate$details$bias_se, sqrt(estimate$components$total))[flagged[1], ]
  sizes <- vapply(signif(sizes, 2), format, "", scientific = 6, big.mark = ",", decimal.mark = ".")
  finding <- paste(
    "Imputation has probably biased {first_labels(labels)}. The bias{if (length(labels) > 1) ' of the first' else ''}",
    "is about {sizes[1]}, give or take {sizes[2]}, against a standard error of {sizes[3]}."
  )
  advice <- function() stats::setNames(sprintf("{causes[%d]}", seq_along(causes)), rep("i", length(causes)))
  caution(
    "bias", c(finding, advice(), i = "See {.code help(\"svyimpute-checks\")}."),
    estimates = labels, gist = "Imputation has probably biased an estimate."
  )
}

first_labels <- function(labels) {
  paste(if (length(labels) == 1) "the estimate" else "the estimates", first_few(encodeString(labels, quote = "\""), 3))
}
