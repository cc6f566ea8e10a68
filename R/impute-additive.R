#' Additive-model imputation
#'
#' Fits \eqn{y = a_0 + \sum_j a_j(x_j) + \epsilon} to the respondents, with a smooth function of
#' each numeric auxiliary, and imputes its predictions. Use it when the relation may be curved.
#'
#' @details
#' The model is that of `mgcv::gam(y ~ s(x1) + s(x2), weights = d)`: thin plate regression splines
#' with a second-order penalty (Wood 2003), and one smoothing parameter for each term, chosen by
#' generalized cross-validation (GCV). GCV can have several minima; the search starts and steps as
#' mgcv's does (Wood 2004) and nearly always ends in the same one. With unequal weights mgcv's start
#' depends on their units, so five starts are tried here and the lowest minimum is kept.
#'
#' Beyond 2,000 distinct values, 2,000 evenly ranked ones serve as knots. Outside the respondents'
#' range a smooth is a straight line; `plot()` and `summary()` show the recipients that lie there.
#'
#' Factors, interactions and matrix terms are parametric. A variable gets no more basis functions
#' than it has distinct values in the class, and a line if it has two. All bases shrink if the model
#' would otherwise have more coefficients than two thirds of the respondents.
#'
#' A binary target (two categories, or two consecutive whole numbers such as 0 and 1) gets a
#' logistic fit, smoothed by the unbiased risk estimator at each iteration. If it is numeric, its
#' predictions are imputed as fractions. If it is a factor, text or logical, `residuals` defaults to
#' `"balanced"`, which draws the categories with the fitted probabilities.
#'
#' @section Assumptions:
#' Within a class, respondents and nonrespondents share the same mean given the auxiliaries, and
#' that mean is additive. Adding residuals also assumes that they share one distribution throughout
#' the class; if the spread grows with the mean, use classes or a donor method.
#'
#' @section Bounds and brackets:
#' With `rules = ~ wage >= 0 & wage >= lower & wage < upper`, each recipient gets its prediction plus a residual, given
#' that the sum lies within its bounds. Without residuals it gets the mean of that truncated distribution. A bound that
#' is `NA` in a row does not hold there. An interval that few residuals reach is filled from an exponential tail.
#'
#' Cutting off a tail moves the mean. That is right for a bracket, which is news about the recipient. It would be a bias
#' for a bound that the respondents obey too, since the fit has allowed for that one already. So the values are drawn
#' back towards such a bound in proportion, until their mean is again that of the predictions. Balanced residuals are
#' then balanced nearly, and not exactly.
#'
#' A respondent that breaks a rule keeps its value and stays out of the fit. A recipient that no value would fit is
#' `unresolved`. Targets are imputed one by one, so a rule between two of them is not met where both are missing; use
#' [chained_impute()] for that. Without rules, a value with a sign that no respondent has gets a warning.
#'
#' @section Amounts that are often zero:
#' With `zeros = TRUE`, a logistic model first draws whether the amount is zero, and the model of the mean is fitted to
#' the other amounts only. They keep the signs that the respondents have. The zeros are drawn
#' with balance, unless `residuals = "random"`. The logistic model has the same auxiliaries, or for a ratio the
#' logarithm of its auxiliary.
#'
#' A model with bounds or zeros has no analytic variance. Use [boot_variance()].
#'
#' @inheritParams svyimpute-input
#' @param rules Bounds on the target: comparisons that are linear in it, such as `~ y >= 0 & y <= 2 * x`, or
#'   limits on a gap, such as `~ abs(y - x) <= 5`. One may hold in some rows only, as in `~ band != 2 | y >= 20000`.
#'   Give a formula, a list of them, or a `validator` of the validate package.
#' @param zeros Whether to impute in two parts: whether the amount is zero, and then how much.
#' @param values `"predicted"` imputes the values as they come, turning an integer column into
#'   double. `"observed"` takes the nearest value that a respondent in the class reported.
#'   `"integer"` takes the nearest whole number; the thesis truncates, which biases totals.
#' @param residuals Predictions alone (`"none"`) suit totals and means, but narrow the distribution.
#'   For quantiles, add to each a residual drawn from the respondents in proportion to their
#'   weights: independently (`"random"`), or so that the weighted residuals sum to zero
#'   (`"balanced"`), for which one recipient gets a mixture of two.
#' @param weighted Whether the fit uses the survey weights.
#' @param basis_size The number of basis functions of a smooth, mgcv's `k`, from 3 to 100: one
#'   number, or numbers named after the terms that are not to have 10.
#' @param linear A one-sided formula of numeric auxiliaries to keep linear.
#' @return An [imputation][svyimpute-imputation]. Its `summary()` has the fit of each class in
#'   `classes` and the degrees of freedom of each term in `terms`.
#' @references
#' Hasler, C. and Craiu, R. V. (2016). Nonparametric imputation method for nonresponse in surveys.
#'
#' Wood, S. N. (2003). Thin plate regression splines. *Journal of the Royal Statistical Society B*,
#' 65, 95-114.
#' @examples
#' data(api, package = "survey")
#' design <- survey::svydesign(ids = ~dnum, weights = ~pw, fpc = ~fpc, data = apiclus1)
#' imp <- am_impute(design, avg.ed ~ meals + ell + stype, residuals = "balanced")
#' summary(imp)
#' plot(imp)
#' boot_variance(imp, statistic = "quantile", probs = 0.5)
#'
#' # The share of teachers with an emergency permit is often zero, and at most 100.
#' apiclus1$emer[1:40] <- NA
#' am_impute(apiclus1, emer ~ meals, ~pw, residuals = "random", zeros = TRUE, rules = ~ emer <= 100)
#' @export
am_impute <- function(data, formula, weights = NULL, values = c("predicted", "observed", "integer"),
                      residuals = c("none", "random", "balanced"), weighted = TRUE, ..., basis_size = 10, linear = NULL,
                      unresolved = c("error", "keep"), applies = NULL, per = NULL, zeros = FALSE, rules = NULL,
                      exclude = NULL) {
  check_no_dots(...)
  check_given(missing(formula), "formula", "a formula such as y ~ x1 + x2")
  if (inherits(formula, "formula") && any(c("s", "te") %in% setdiff(all.names(formula), all.vars(formula)))) {
    fail("formula", c(
      "{.arg formula} has a smooth written as for mgcv.",
      i = "Write {.code x} for {.code s(x)}: numeric auxiliaries are smooths. See {.arg basis_size} and {.arg linear}."
    ))
  }
  impute(data, weights, new_specification(
    "additive", formula, unresolved, applies, rules,
    basis_size = basis_size, linear = linear, values = values, residuals = if (!missing(residuals)) residuals,
    weighted = weighted, zeros = zeros
  ), per, exclude)
}

fit_additive <- function(request, specification) {
  check_intercept(request$parsed, request$terms)
  settings <- linear_settings("Additive-model imputation")
  settings$basis_sizes <- basis_sizes(request$terms, specification$basis_size, specification$linear)
  run_model(request, c(settings, fits_binary = TRUE), specification)
}

# An additive model without smooths, as regression and mean imputation fit.
linear_settings <- function(title, intercept = TRUE) {
  list(kind = c("additive", "model"), title = title, intercept = intercept, basis_sizes = integer())
}

#' @export
core_method.svyimpute_step_additive <- function(step) {
  list(additive = core_additive(step))
}

core_additive <- function(step) {
  list(model = core_model(step), intercept = step$intercept, basis_sizes = step$basis_sizes)
}

# Interactions are linear already, so only the main effects are of interest.
linear_labels <- function(linear) {
  expanded <- expand_terms(parse_one_sided(linear, "linear")$auxiliaries, "linear")
  if (attr(expanded, "intercept") == 0 || length(attr(expanded, "order")) == 0) {
    fail("formula", c("{.arg linear} is {describe(linear)}.", i = "Name auxiliaries, as in {.code ~ x1 + x2}."))
  }
  is_main <- rowSums(attr(expanded, "factors")[, attr(expanded, "order") == 1, drop = FALSE]) > 0
  vapply(as.list(attr(expanded, "variables"))[-1][is_main], label_of, "")
}

# For each term the size of its spline basis, or zero.
basis_sizes <- function(terms, basis_size, linear) {
  labels <- names_of(terms)
  can_bend <- vapply(terms, function(term) !is_categorical(term) && is.null(term$parametric), logical(1))
  if (!rlang::is_integerish(basis_size, finite = TRUE) || any(basis_size < 3 | basis_size > 100) ||
    (length(basis_size) != 1 && !rlang::is_named(basis_size))) {
    fail("argument", c(
      "{.arg basis_size} is {describe(basis_size)}.",
      i = "Give a whole number from 3 to 100, or several named after terms; see {.arg linear} for lines."
    ))
  }
  straight <- if (!is.null(linear)) linear_labels(linear)
  unknown <- c(setdiff(names(basis_size), labels[can_bend]), setdiff(straight, labels))
  if (length(unknown) > 0) {
    fail("argument", c(
      "{.arg basis_size} or {.arg linear} names {.var {unknown}}, which is no smooth of {.arg formula}.",
      i = "The smooths are: {first_few(labels[can_bend], 20)}."
    ))
  }
  sizes <- if (is.null(names(basis_size))) rep(basis_size, length(terms)) else basis_size[labels]
  sizes <- as.integer(replace(sizes, is.na(sizes), 10) * (can_bend & !labels %in% straight))
  check_width(width_of(terms) + sum(pmax(sizes - 2, 0)), 1)
  sizes
}
