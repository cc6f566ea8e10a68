#' What a reweighting holds
#'
#' A reweighting is a plain list that [saveRDS()] can store. Pass it to [boot_variance()] or
#' [analytic_variance()] for estimates, to [as_svydesign()], or to an imputer as its `data`, to treat
#' item nonresponse among the unit respondents.
#'
#' @param x,object The result of [mixture_weights()] or [response_weights()].
#' @param ... Must be empty.
#' @return
#' * `weights()`: one for each row of the input, zero for nonrespondents.
#' * `response_probabilities()`: one for each row. For a calibration it is the reciprocal of the
#'   adjustment, which only the logit form keeps below one. It is `NA` in rows of weight zero, and for
#'   nonrespondents that lack a variable of the model; a mixture uses their imputed target.
#' * `summary()`: a list of data frames: `response` by class, `weights` with their spread and Kish's
#'   design effect, `dropped` auxiliaries and, for a mixture, its `components` and `fit`.
#' * `plot()`: a ggplot of the mixture and the response probabilities against the target, or else of
#'   the adjustment factors.
#' @examples
#' data(api, package = "survey")
#' rw <- response_weights(apiclus1, !is.na(avg.ed) ~ meals + api00, weights = ~pw)
#' summary(rw)
#' head(weights(rw))
#' @name svyimpute-reweighting
NULL

# `settings` has the method and its `terms`. Sorts the rows by class, or says why some do not fit.
new_adjustment <- function(sample, responds, classes, settings) {
  if (!is.null(sample$adjustment) || length(sample$steps) > 0) {
    fail("argument", c(
      "{.arg data} has already been reweighted or imputed.",
      i = "Reweight the original file once, then impute."
    ))
  }
  if (isFALSE(settings$weighted) && min(sample$weights) < 0) {
    fail("weights", c(
      "An unweighted response model has no stable variance where a calibration made weights negative.",
      i = "Use {.code weighted = TRUE}, or calibrate with {.code calfun = \"raking\"} or with bounds."
    ))
  }
  counts <- sample$weights != 0
  respondents <- which(responds & counts)
  nonrespondents <- which(!responds & counts)
  if (length(respondents) == 0) {
    fail("no_respondents", c("No row with a positive weight responded.", i = "Check {.arg formula}."))
  }
  remedy <- "Reweighting needs it in these rows. Fill it in, or leave it out of the formula."
  check_complete(classes, remedy, counts)
  for (term in settings$terms) {
    check_complete(term, remedy, counts & (responds | is.null(settings$totals) | !is.null(settings$target)))
  }
  causes <- unresolved_causes(classes, settings$terms, respondents, nonrespondents)
  unmatched <- causes$cause %in% c("empty", "level")
  if (any(unmatched)) {
    fail("unresolved", rows = nonrespondents[unmatched], c(
      "No respondent can stand in for {counted(sum(unmatched), 'nonrespondent')}.",
      x = "There is none with {first_few(unique(causes$detail[unmatched]))}.",
      i = "Merge classes or levels."
    ))
  }
  parts <- class_parts(classes, respondents = respondents, nonrespondents = nonrespondents)
  c(settings, list(
    weights = sample$weights, responds = as.double(responds & counts), seed = new_seed(),
    parts = Filter(function(part) length(part$respondents) > 0, parts)
  ))
}

# Rust reads every row, so a value that the model does not need gets a stand-in.
core_adjustment <- function(adjustment) {
  fill <- function(term) {
    if (anyNA(term$values)) {
      term$values[is.na(term$values)] <- term$values[adjustment$parts[[1]]$respondents[1]]
    }
    term
  }
  for (field in intersect(c("terms", "instruments"), names(adjustment))) {
    adjustment[[field]] <- lapply(adjustment[[field]], fill)
  }
  adjustment
}

# `alternative` is what to suggest if the fit has no solution.
run_adjustment <- function(sample, adjustment, alternative) {
  result <- run_core(
    "reweight", list(adjustment = core_adjustment(adjustment)),
    size = 5 * length(sample$weights) * max(1, width_of(adjustment$terms))
  )
  adjustment$parts <- Map(c, adjustment$parts, result$classes)
  failed <- part_sizes(adjustment, "failure") > 0
  if (any(failed)) {
    fail("no_solution", c(
      "No weights were found{in_classes(adjustment, failed)}: {from_parts(adjustment, 'failure')[1]}.",
      i = "{alternative}"
    ))
  }
  unknown <- is.nan(result$probabilities) | incomplete_rows(adjustment$instruments %||% adjustment$terms)
  adjustment$probabilities <- replace(result$probabilities, unknown, NA)
  adjustment$component <- if (!is.null(adjustment$target)) result$components
  warn_separation(adjustment)
  warn_extreme(result$weights, adjustment)
  new_result(
    list(data = sample$data, weights = result$weights, design = sample$design, adjustment = adjustment),
    "svyimpute_reweighting"
  )
}

warn_separation <- function(adjustment) {
  separated <- from_parts(adjustment, "separated")
  if (any(separated)) {
    caution("separation", c(
      "The response model separates some respondents from the nonrespondents{in_classes(adjustment, separated)}.",
      i = "Their probabilities went to 1, or the others' to 0, and nobody represents the latter.",
      i = "Use fewer auxiliaries, classes or components, or a calibration."
    ))
  }
}

warn_extreme <- function(weights, adjustment) {
  rows <- which(adjustment$responds > 0)
  factors <- weights[rows] / adjustment$weights[rows]
  extreme <- factors <= 0 | factors > 10 * stats::median(factors)
  if (any(extreme)) {
    caution("extreme_weights", c(
      paste(
        "The weights of {rows_named(rows[extreme])} are multiplied by as much as",
        "{signif(factors[extreme][which.max(abs(factors[extreme]))], 3)}; the median is",
        "{signif(stats::median(factors), 3)}."
      ),
      i = "Estimates may be unstable. Simplify the model, or calibrate with {.arg bounds} in {.fn response_weights}."
    ))
  }
}

check_reweighting <- function(x) {
  check_result(x, "svyimpute_reweighting", "mixture_weights() or response_weights()")
}

# The weights before any reweighting.
design_weights <- function(x) {
  x$adjustment$weights %||% x$weights
}

adjustment_factors <- function(x) {
  design <- design_weights(x)
  x$weights / replace(design, design == 0, 1)
}

#' @rdname svyimpute-reweighting
#' @importFrom stats weights
#' @export
weights.svyimpute_reweighting <- function(object, ...) {
  check_dots(...)
  check_reweighting(object)$weights
}

#' @rdname svyimpute-reweighting
#' @export
response_probabilities <- function(x) {
  check_reweighting(x)$adjustment$probabilities
}
