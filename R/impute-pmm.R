#' Predictive mean matching
#'
#' Predicts the target for everyone, and gives each nonrespondent the value of a random one of the `k`
#' respondents whose predictions are nearest, in \eqn{|\hat m(x_i) - \hat m(x_j)|} (Little 1988). With several
#' targets, it matches on the Mahalanobis distance between the predictions of all those missing.
#'
#' @details
#' With `weighted = TRUE` and unequal weights, the logarithm of the weight is a linear predictor in the model, and
#' donors are matched on it as well as on the prediction. Its coordinate is multiplied by \eqn{\sqrt{1 - R^2}}, since a
#' weight adds little to a model that predicts well.
#'
#' @section Assumptions:
#' Units with the same prediction have the same distribution of the target, whether they respond or not.
#' Targets must be numeric or have two categories.
#'
#' Where response falls towards one end of the predictions, the donors there lie to one side of their recipients. No
#' standard error includes the resulting bias. It matters most in a small sample that is calibrated on a strong
#' predictor, where little sampling error is left. Use [regression_impute()] or [balanced_knn_impute()] there.
#'
#' @inheritParams knn_impute
#' @inheritSection knn_impute Informative weights
#' @inheritSection svyimpute-input Donor methods
#' @param model `"linear"` regression, or the `"additive"` model of [am_impute()].
#' @param weighted Whether the fit uses the survey weights and donors are matched on them; see Informative weights.
#' @param zeros Whether to match on two predictions: the probability that the amount is zero, and its size if it is not.
#'   It takes one target.
#' @return An [imputation][svyimpute-imputation].
#' @inherit regression_impute references
#' @examples
#' data(api, package = "survey")
#' summary(pmm_impute(apiclus1, avg.ed ~ meals + api00 + stype, ~pw))
#' @export
pmm_impute <- function(data, formula, weights = NULL, k = 5, model = c("linear", "additive"), ..., weighted = TRUE,
                       max_uses = NULL, rules = NULL, unresolved = c("error", "keep"), applies = NULL, per = NULL,
                       zeros = FALSE, exclude = NULL) {
  check_no_dots(...)
  impute(data, weights, new_specification(
    "matching", formula, unresolved, applies, rules,
    k = check_count(k, "k"), model = check_choice(model, "model", c("linear", "additive")),
    weighted = check_flag(weighted, "weighted"), max_uses = read_max_uses(max_uses), zeros = zeros
  ), per, exclude)
}

fit_matching <- function(request, specification) {
  k <- specification$k
  bends <- specification$model == "additive"
  check_intercept(request$parsed, request$terms)
  lapply(request$targets, binary_values)
  zeros <- read_zeros(specification, request$targets)
  if (zeros && length(request$targets) > 1) {
    fail("argument", c(
      "Matching takes {.code zeros = TRUE} for one target at a time.",
      i = "For several, use {.fn chained_impute}, which finds such amounts itself."
    ))
  }
  steps <- steps_by_pattern(request, function(terms) {
    settings <- neighbour_settings(
      "Predictive mean matching", k,
      kind = c("matching", "neighbours"), is_random = k > 1,
      intercept = TRUE, basis_sizes = basis_sizes(terms, 10, NULL) * bends,
      values = "predicted", residuals = "none", weighted = specification$weighted, zeros = if (zeros) TRUE
    )
    with_weight_matching(settings, specification$weighted)
  })
  check_neighbours(steps, k)
  new_imputation(request, run_neighbours(steps, request, specification$max_uses))
}

#' @export
core_method.svyimpute_step_matching <- function(step) {
  method <- NextMethod()
  method$neighbours$matches_on <- core_additive(step)
  method
}
