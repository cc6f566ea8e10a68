#' Weights for unit nonresponse
#'
#' Raises the respondents' weights to make up for the units that did not respond, by a response model
#' or by calibration (Hasler 2015, section 1.3.3).
#'
#' @details
#' * `"logistic"` divides each weight by a response probability from a logistic regression.
#' * `"classes"` divides it by the response rate in the cross-classification of the auxiliaries.
#' * `"linear"`, `"raking"` and `"logit"` multiply it by \eqn{F(z'\lambda)} so that the respondents
#'   reproduce the totals of the auxiliaries (Deville and Sarndal 1992). \eqn{F(u)} is \eqn{1 + u},
#'   \eqn{e^u}, or a logistic curve between `bounds`. In ordinary calibration \eqn{z} is the
#'   auxiliaries; in generalized calibration it is the `instruments`.
#'
#' Every model has an intercept, so `0 +` is allowed only with a factor, whose levels take its place. A calibration
#' without a solution is an error. Separation in the logistic fit is a warning, and so is a weight that turns negative
#' or is multiplied by more than ten times the median factor.
#'
#' @section Assumptions:
#' Response depends only on the auxiliaries or, if there are any, only on the instruments. The data
#' cannot test this. Instruments that are weakly related to the auxiliaries give unstable weights.
#'
#' @inheritParams svyimpute-input
#' @param formula `responded ~ auxiliaries | classes`. The left side is logical or 0 and 1, and may be a
#'   condition such as `!is.na(income)`. Any other column stands for "this column is not `NA`".
#' @param method The kind of adjustment; see Details.
#' @param instruments For a calibration: a one-sided formula of the variables that response depends on,
#'   with as many columns as the auxiliaries. They need be known for respondents only.
#' @param totals For a calibration: known population totals, named as for [survey::calibrate()] with
#'   `"(Intercept)"` for the population's size. The auxiliaries then need be known for respondents
#'   only. A total that the respondents cannot meet, such as that of a category without any, is an error. By default
#'   the whole sample's estimates.
#' @param bounds For `"logit"`: the least and the most that a weight is multiplied by. The default,
#'   `c(1, Inf)`, makes the factor the reciprocal of a logistic response probability.
#' @param weighted For `"logistic"` and `"classes"`: whether the fit uses the survey weights.
#' @return A [reweighting][svyimpute-reweighting].
#' @examples
#' data(api, package = "survey")
#' set.seed(1)
#' apistrat$responded <- runif(200) < plogis(2 - apistrat$meals / 50)
#' design <- survey::svydesign(ids = ~1, strata = ~stype, fpc = ~fpc, data = apistrat)
#'
#' rw <- response_weights(design, responded ~ meals + stype, method = "raking")
#' analytic_variance(rw, ~api00, "mean")
#'
#' # Item nonresponse among those who responded
#' imp <- am_impute(rw, target ~ api99)
#' boot_variance(imp, statistic = "mean", replicates = 100)
#' @export
response_weights <- function(data, formula, weights = NULL,
                             method = c("logistic", "classes", "linear", "raking", "logit"), ...,
                             instruments = NULL, totals = NULL, bounds = NULL, weighted = TRUE) {
  check_given(missing(data), "data", "a data frame or a survey design")
  check_given(missing(formula), "formula", "a formula such as responded ~ x1 + x2")
  check_no_dots(...)
  method <- check_choice(method, "method", c("logistic", "classes", "linear", "raking", "logit"))
  calibrates <- !method %in% c("logistic", "classes")
  unused <- list(instruments = instruments, totals = totals, bounds = bounds, weighted = if (isFALSE(weighted)) FALSE)
  check_unused(unused[c(!calibrates, !calibrates, method != "logit", calibrates)], paste0("method = \"", method, "\""))
  reweight(data, weights, list(
    kind = "response", formula = formula, method = method, instruments = instruments, totals = totals,
    weighted = check_flag(weighted, "weighted"), bounds = if (method == "logit") check_bounds(bounds %||% c(1, Inf))
  ))
}

fit_response_weights <- function(data, weights, specification) {
  sample <- read_sample(data, weights)
  file <- auxiliary_file(sample)
  formula <- specification$formula
  method <- specification$method
  parsed <- parse_formula(formula, "formula", TRUE, "responded ~ x1 + x2")
  parsed$used <- rows_used(sample$weights)
  inform_grouped(file, parsed$groups)
  response <- read_response(formula[[2]], file, parsed)
  if (!is.null(specification$totals)) parsed$used <- rows_used(sample$weights, response$responds)
  settings <- list(
    title = "Response weights", formula = parsed$text, method = method, variable = response$variable,
    terms = read_terms(parsed, file, columns_used(weights)),
    weighted = specification$weighted, bounds = specification$bounds
  )
  classes <- read_groups(parsed, file)
  counts <- response$responds & sample$weights != 0
  settings <- with_totals(settings, specification$totals, classes, parsed, file, columns_used(weights), counts)
  if (method == "classes") {
    classes <- crossed_with(settings$terms, classes, "this method")
    settings$terms <- list()
  }
  reserved <- c(columns_used(weights), all.vars(formula[[2]]))
  settings$instruments <- read_instruments(specification$instruments, file, sample$weights, response$responds, reserved)
  run_adjustment(
    sample, new_adjustment(sample, response$responds, classes, settings),
    "Use fewer auxiliaries, as many instruments as auxiliaries, wider bounds, or method = \"logistic\"."
  )
}

read_response <- function(expression, data, parsed) {
  reading <- read_column(row_values(expression, data, parsed$env, "formula"), label_of(expression), "target")
  # A status such as "Refused" is what a condition is there to tell apart. A code misleads only where NA is asked for.
  if (is.symbol(expression) || any(c("is.na", "complete.cases") %in% all.names(expression))) {
    warn_codes_in(expression, data, parsed$env, "formula", parsed$used)
  }
  response_of(reading, is.symbol(expression), parsed$used %||% TRUE)
}

response_of <- function(reading, is_column, used) {
  name <- reading$name
  values <- if (identical(reading$levels, c("FALSE", "TRUE"))) reading$values - 1 else reading$values
  is_indicator <- is.double(values) && all(values %in% c(0, 1, NA))
  # A row without weight, such as a nonrespondent of an earlier step, need not say whether it responded.
  if (is_indicator && !anyNA(values[used])) {
    return(list(responds = values %in% 1))
  }
  if (is_indicator || !anyNA(values) || !is_column) {
    fail("type", c(
      "{.var {name}} does not say who responded: {if (anyNA(values)) 'it has NAs' else 'it is not 0 and 1'}.",
      i = "Use a condition such as {.code status == \"complete\"} or {.code !is.na(y)}."
    ))
  }
  list(responds = !is.na(values), variable = name)
}

check_bounds <- function(bounds) {
  bounds <- check_numbers(bounds, "bounds")
  if (length(bounds) != 2 || bounds[1] >= bounds[2] || !(all(is.finite(bounds)) || bounds[1] == 1)) {
    fail("argument", c(
      "{.arg bounds} is {first_few(bounds)}.",
      i = "Give a finite lower and upper bound, or {.code c(1, Inf)}."
    ))
  }
  bounds
}

read_instruments <- function(instruments, file, weights, responds, exclude) {
  if (is.null(instruments)) {
    return(NULL)
  }
  parsed <- parse_one_sided(instruments, "instruments")
  parsed$used <- rows_used(weights, responds)
  terms <- read_terms(parsed, file, exclude)
  check_intercept(parsed, terms)
  for (term in terms) {
    check_complete(term, "Instruments must be known for every respondent.", responds & weights != 0)
  }
  terms
}
