#' Estimators for full response
#'
#' Methods for [simulate_survey()] that turn a sample's design into an estimator. There each works with every variance
#' function, and an imputer can follow it. Elsewhere, give the design that it returns to the survey package.
#'
#' @details
#' * `estimate_ht()` keeps the design weights: \eqn{\hat Y = \sum_s d_i y_i} (Horvitz and Thompson).
#' * `estimate_ratio()` gives \eqn{\hat Y X / \hat X}, for one positive auxiliary with population total \eqn{X}.
#' * `estimate_regression()` gives \eqn{\hat Y + (X - \hat X)' \hat B}, with \eqn{\hat B} from a weighted
#'   regression that has an intercept unless the formula removes it.
#'
#' The last two are calibrations by [survey::calibrate()]. Their variances come from the weighted residuals,
#' and are a little too small in small samples.
#'
#' @param formula A one-sided formula of auxiliaries, known for the whole population.
#' @return A function of a survey design and its `population` that returns a survey design.
#' @inherit analytic_variance references
#' @examples
#' data(api, package = "survey")
#' estimators <- list(
#'   ht = estimate_ht(), ratio = estimate_ratio(~api99), greg = estimate_regression(~api99)
#' )
#' simulate_survey(apipop, ~api00, sample_srs(100),
#'   methods = estimators, variance = analytic_variance, runs = 50
#' )
#' @export
estimate_ht <- function() {
  function(design, population = NULL) design
}

#' @rdname estimate_ht
#' @export
estimate_ratio <- function(formula) {
  check_bare_columns()
  regression_estimator(formula, is_ratio = TRUE)
}

#' @rdname estimate_ht
#' @export
estimate_regression <- function(formula) {
  check_bare_columns()
  regression_estimator(formula, is_ratio = FALSE)
}

regression_estimator <- function(formula, is_ratio) {
  check_given(missing(formula), "formula", "a formula such as ~ x")
  parsed <- parse_one_sided(formula, "formula")
  function(design, population) {
    check_given(missing(population), "population", "the data frame that the sample was drawn from")
    if (!inherits(design, "survey.design")) {
      fail("design", c("{.arg design} is {describe(design)}.", i = "Give a design from {.fn survey::svydesign}."))
    }
    sample <- read_sample(design, NULL)
    # Terms such as poly(x, 2) must mean the same in both files.
    used <- intersect(all.vars(formula), names(population))
    lapply(setdiff(all.vars(formula), used), column_of, data = population, arg = "formula")
    terms <- read_terms(parsed, append_rows(as.data.frame(population)[used], sample$data, "design", used))
    lapply(terms, check_complete, "The estimator needs it for the whole population.")
    if (is_ratio) check_ratio_auxiliary(terms)
    if (!is_ratio && has_intercept(parsed)) {
      terms <- c(list(list(name = "", values = rep(1, nrow(population) + nrow(sample$data)))), centred_terms(terms))
    }
    columns <- expanded_matrix(terms, nrow(population) + seq_along(sample$weights), NULL)
    totals <- term_totals(terms, seq_len(nrow(population)), rep(1, nrow(population)))
    calibrated_design(design, columns, totals, if (is_ratio) columns[, 1] else rep(1, nrow(columns)))
  }
}

# The regression estimator on `columns` with population `totals`, for errors with these `variances`.
calibrated_design <- function(design, columns, totals, variances) {
  fit <- qr(columns * sqrt(1 / design$prob / variances))
  kept <- fit$pivot[seq_len(fit$rank)]
  if (fit$rank == 0) {
    return(design)
  }
  # Survey solves the normal equations, so it gets orthonormal columns.
  rotation <- backsolve(qr.R(fit), diag(fit$rank), fit$rank)
  original <- design
  # Survey 4.1 loses the variances on the way from its other classes to this one's method.
  class(design) <- c("survey.design2", "survey.design")
  design$variables <- data.frame(x = I(columns[, kept, drop = FALSE] %*% rotation))
  design <- survey::calibrate(design, ~ 0 + x, drop(totals[kept] %*% rotation), variance = variances)
  original$prob <- design$prob
  original$postStrata <- design$postStrata
  original
}

check_ratio_auxiliary <- function(terms) {
  if (length(terms) != 1 || is_categorical(terms[[1]]) || min(terms[[1]]$values) <= 0) {
    fail("formula", c(
      "The ratio estimator needs exactly one auxiliary, and that positive.",
      i = "Use {.fn estimate_regression}."
    ))
  }
}

# A large offset would pass for the intercept.
centred_terms <- function(terms) {
  lapply(terms, function(term) {
    if (is_categorical(term)) term else replace(term, "values", list(term$values - mean(term$values)))
  })
}
