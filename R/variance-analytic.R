#' Analytic standard errors and their components
#'
#' The variance of an imputed or reweighted estimate by linearisation, split into its sources. It needs no
#' replicates and works on the designs of `svydesign()`, `svrepdesign()` and `twophase()` in the survey package.
#'
#' @section Imputation:
#' Every method but forests and custom functions expects to impute a weighted sum of the respondents' values.
#' Let \eqn{W_i} be the weight that respondent \eqn{i} gains in this way, \eqn{\mu_i} a fitted mean and
#' \eqn{e_i = y_i - \mu_i}. For neighbour methods \eqn{\mu_i} is the local fit described in
#' [boot_variance()].
#'
#' * The `"reverse"` framework (Shao and Steel 1999) takes the design's variance for the total of
#'   \eqn{\eta_i = \mu_i + r_i (1 + W_i / d_i) e_i}, and adds the nonresponse variance that a finite
#'   population correction removed from it.
#' * The `"two_phase"` framework (Sarndal 1992) estimates the sampling, nonresponse and mixed terms one by
#'   one. It takes the errors as independent, so prefer `"reverse"` if they are alike within clusters.
#'
#' Under the `"imputation"` model the nonresponse variance is
#' \eqn{\sum_r W_i^2 e_i^2 + \sum_m d_j^2 \sigma_j^2}. A recipient's \eqn{\sigma_j^2} comes from its
#' donors' residuals, or from those of respondents with similar predictions. Under the `"response"` model it is
#' \eqn{\sum_r (1 - p_i)(d_i + W_i)^2 e_i^2}, with \eqn{p_i = d_i / (d_i + W_i)}; there is no mixed term and
#' the two frameworks coincide. The imputation variance is exact for independent draws, and otherwise comes from up
#' to 300 repeated draws. Draws that are balanced on many variables are slow. There are then only as many as keep their
#' error near 1% of the total variance or below, and at least 25.
#'
#' Residuals are corrected for the degrees of freedom of the fit. A model also passes nearly through a respondent that
#' stands alone, such as the largest business, and so hides its error. If an extrapolation makes it count as much as two
#' recipients, and its leverage \eqn{h} exceeds one half, its residual is multiplied by \eqn{h / (1 - h)}. That errs on
#' the large side.
#'
#' Other statistics are linearised into totals first. [svyimpute-statistics] says for which imputers that is valid.
#'
#' @section Reweighting:
#' A likelihood fit uses the linearisation of Kim and Kim (2007),
#' \eqn{\eta_i = h_i + (r_i / p_i)(y_i - h_i)} with \eqn{h_i = p_i z_i'\alpha}, over the whole sample.
#' Equation (5.10) of Hasler (2015) lacks the factor \eqn{1 / p_i} and the regression term. Where \eqn{z_i}
#' is imputed, the estimation of that regression is included. A calibration has \eqn{h_i = x_i'B}, with
#' \eqn{B} its own instrumental regression. A mixture's components are taken as fixed, which understates the
#' variance if they overlap, most of all for `method = "constant"`; [boot_variance()] refits them.
#'
#' @section Components:
#' In [variance_components()], `sampling` is the variance that full response would have had, `nonresponse`
#' that of the imputed estimate around the full-response one, `mixed` twice their covariance, and `imputation`
#' that of the random draw. They add up to `total`. After a reweighting and an imputation, `unit_nonresponse`
#' and `item_nonresponse` split the second.
#'
#' @inheritParams boot_variance
#' @inheritSection boot_variance Assumptions
#' @inheritSection boot_variance Designs
#' @param statistic The name of a built-in statistic; see [svyimpute-statistics].
#' @param approach The framework; see Imputation.
#' @param model What inference rests on: the `"imputation"` model, or the `"response"` mechanism. A
#'   reweighting always rests on its response model, and [auxiliary_impute()] never can.
#' @param response_cluster For the response model: a one-sided formula of the groups, such as households,
#'   that respond or fail to respond together. By default units respond independently.
#' @return An [estimate][svyimpute-estimate].
#' @references
#' Beaumont, J.-F., Haziza, D., Mitchell, C. and Rancourt, E. New tools at Statistics Canada to measure and
#' evaluate the impact of nonresponse and imputation.
#' @examples
#' data(api, package = "survey")
#' design <- survey::svydesign(ids = ~1, fpc = ~fpc, data = apisrs)
#' imp <- regression_impute(design, target ~ api99 + stype, residuals = "random")
#' est <- analytic_variance(imp, statistic = "mean", by = ~stype)
#' variance_components(est)
#' plot(variance_components(est))
#' @export
analytic_variance <- function(x, variables = NULL, statistic = "total", by = NULL, ...,
                              approach = c("reverse", "two_phase"), model = c("imputation", "response"),
                              response_cluster = NULL, probs = NULL, at = NULL, denominator = NULL, family = NULL,
                              line = NULL, na.rm = FALSE, level = 0.95, df = NULL) { # nolint: object_name_linter.
  check_given(missing(x), "x", "an imputation or a reweighting")
  x <- with_tables(check_treated(x))
  check_no_dots(...)
  approach <- check_choice(approach, "approach", c("reverse", "two_phase"))
  model <- check_choice(model, "model", c("imputation", "response"))
  asked <- read_intervals(level, df)
  question <- read_question(x, variables, statistic, by, statistic_settings(), na.rm)
  steps <- filling_steps(x, question$columns)
  check_no_groups(x, question$calls)
  check_linear(question, steps)
  check_response_model(model, steps)
  if (length(steps) == 0) {
    model <- "response"
  }
  facts <- design_facts(x)
  two_phase <- approach == "two_phase" && model == "imputation"
  checks_bias <- is_checking() && length(steps) > 0 && has_implied_bias(x, question, steps)
  sums <- linearise(x, question, steps, facts, checks_bias = checks_bias, is_compared = TRUE, list(
    two_phase = two_phase, response_model = model == "response",
    clusters = read_response_clusters(response_cluster, x, model)
  ))
  parts <- analytic_parts(x, sums, two_phase, model)
  warn_calibration_order(x, question)
  parts$naive <- sums$naive
  parts$imputation <- sums$draws %||% imputation_covariance(x, question, steps, sums, parts$total)
  parts$total <- parts$total + parts$imputation
  slopes <- estimate_slopes(question, sqrt(pmax(0, diag(parts$total))), facts$df)
  estimate <- new_estimate(
    keys = question$keys, estimate = question$estimate, covariance = parts$total * outer(slopes, slopes),
    details = estimate_details(x, question, facts, slopes), statistic = question$statistic,
    method = paste0("analytic, ", sub("_", "-", approach), " framework, ", model, " model"),
    components = split_variance(lapply(parts, function(part) diagonal_of(part) * slopes^2))
  )
  with_intervals(checked_estimate(estimate, x, question, slopes, facts$layout$stages, sums$bias), asked)
}

check_linear <- function(question, steps) {
  obstacle <- analytic_obstacle(question, steps)
  if (!is.null(obstacle)) {
    fail("invalid_variance", c("There is no analytic variance for {obstacle}.", i = "Use {.fn boot_variance}."))
  }
}

# What keeps the `steps` behind a question from having a fitted mean and implied weights for it, if anything does.
analytic_obstacle <- function(question, steps) {
  models <- Filter(is_model, steps)
  if (!is.null(question$calls)) {
    "a chain, prorating, an imputer that uses imputed values, or a reweighting that follows another step"
  } else if (!is.null(question$obstacle)) {
    question$obstacle
  } else if (any_step(steps, is_nonlinear)) {
    "a model with rules or with zeros"
  } else if (any_step(steps_for(list(steps = models), question$shaped), Negate(is_binary_model))) {
    paste("a", statistic_title(question$statistic), "of values from a model")
  } else if (any_step(Filter(is_binary_model, models), is_rounded)) {
    "rounded probabilities"
  }
}

check_response_model <- function(model, steps) {
  if (model == "response" && any_step(steps, ignores_respondents)) {
    fail("invalid_variance", c(
      "No response model supports auxiliary-value imputation: no respondent stands in for a recipient.",
      i = "Use {.code model = \"imputation\"}."
    ))
  }
}

read_response_clusters <- function(formula, x, model) {
  if (is.null(formula)) {
    return(NULL)
  }
  if (model != "response") {
    fail("argument", c(
      "{.arg response_cluster} belongs to the response model.",
      i = "Add {.code model = \"response\"}, or leave it out."
    ))
  }
  read_partition(formula, x$data, "response_cluster", "Give every row its cluster.")$values
}
