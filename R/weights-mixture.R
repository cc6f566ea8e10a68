#' Mixture weights for nonignorable nonresponse
#'
#' Reweights the respondents when the chance of responding depends on the target itself, and the
#' target comes from a few hidden groups, such as poor and rich households.
#'
#' @details
#' A mixture of normal distributions is fitted to the respondents by EM from 16 starts. Each
#' respondent joins its most probable component, and each nonrespondent that of its nearest
#' respondent in Mahalanobis distance on the auxiliaries. The weight of a respondent is then divided by
#' its estimated response probability, so that a total is \eqn{\sum_r d_i y_i / \hat p_i}.
#' The nine estimators of Hasler (2015) are:
#'
#' | `method` | Response probability | `components = 1` | More |
#' |---|---|---|---|
#' | `"imputed"` | Logistic in the target, imputed by regression within components | 2 | 2aa; 2a if not `pooled` |
#' | `"auxiliary"` | Logistic in the auxiliaries, within components | 1 | 1a |
#' | `"calibration"` | Logistic in the target, by generalized calibration within components | 3 | 3a |
#' | `"constant"` | The response rate of the component | 4 | 4a |
#'
#' The calibration is on the component's size and on the numeric auxiliary most correlated with the
#' target in it. With `totals` and several components, the sample is first calibrated linearly to the
#' totals, to estimate each component's share of them. The numerator of the printed equation (5.9) is
#' taken as 1.
#'
#' A fit is discarded if a component has fewer than three respondents or a thousandth of the largest
#' standard deviation. If that happens from every start, as with a heap of zeros, it is an error. A
#' component without nonrespondents gets a warning, as do separation and extreme weights.
#'
#' @section When the calibration has no solution:
#' Within a component, the calibration looks for the slope of the response on the target at which the respondents'
#' added weight has the nonrespondents' mean of the auxiliary. A component covers only part of the target's range,
#' so the auxiliary is often barely correlated with the target in it, and then no slope may reach that mean. This is
#' most common in the small component that takes the tail of a skewed target, such as an income.
#'
#' Such a component gets the nearest solution, with a warning of class `svyimpute_warning_nearest_solution`. It meets
#' the component's size, and comes as close to the auxiliary's total as it can while the log odds of response change
#' by at most one for each standard deviation of the component's target. Without that bound, one respondent would
#' often stand in for all the nonrespondents. If `totals` leave a component smaller than its respondents, their
#' weights stay as they are. In both cases the weights do not meet the totals exactly.
#'
#' It is an error if the nearest solution misses the totals by more than one standard error, taken as that of
#' the class's total under independent draws. Weights that are so far off for the auxiliary cannot be trusted for
#' the target.
#'
#' [analytic_variance()] gives the slope of a nearest solution a standard error of one half, because the data do
#' not determine it. A replicate whose calibration has no solution takes the nearest one, however far it misses.
#' Neither allows for the bias of a wrong response model; `vignette("nonignorable")` has measurements.
#'
#' @section What must be assumed:
#' **The data cannot test any of this**, because the nonrespondents' values are never seen.
#'
#' * The respondents show the same components as the whole sample, only in other proportions.
#' * The auxiliaries tell the components apart.
#' * The response model of the chosen method is right. For `"calibration"`, the auxiliary must be
#'   strongly related to the target and have no effect on response once the target is given; otherwise
#'   both bias and variance can exceed those of doing nothing.
#'
#' Standard errors take these as true. Report how the estimate moves between methods.
#'
#' @inheritParams svyimpute-input
#' @param formula `target ~ auxiliaries | classes`, with one numeric target in which `NA` marks a
#'   nonrespondent. The auxiliaries must be complete.
#' @param components The number of components, up to 20. `NULL` adds components, up to 6, as long as
#'   BIC improves.
#' @param method How to estimate the response probabilities; see Details.
#' @param pooled For `"imputed"`: one logistic model for all components, or one for each.
#' @param k A nonrespondent takes the component of a random one of its `k` nearest respondents.
#' @param totals For `"calibration"`: known population totals, named as for [survey::calibrate()]
#'   with `"(Intercept)"` for the population's size. By default the whole sample's estimates.
#' @param weighted Whether the mixture and the regressions use the survey weights.
#' @return A [reweighting][svyimpute-reweighting].
#' @references
#' Hasler, C. (2015). *New methods to handle nonresponse in surveys*, chapter 5. PhD thesis,
#' University of Neuchatel.
#' @examples
#' set.seed(1)
#' income <- c(rnorm(300, 0), rnorm(200, 5))
#' survey <- data.frame(rent = 3 * income + rnorm(500), income = income)
#' survey$income[runif(500) > plogis(0.4 * income)] <- NA
#'
#' rw <- mixture_weights(survey, income ~ rent)
#' summary(rw)
#' plot(rw)
#' analytic_variance(rw, statistic = "mean")
#' c(truth = mean(income), respondents = mean(survey$income, na.rm = TRUE))
#' @export
mixture_weights <- function(data, formula, weights = NULL, components = NULL,
                            method = c("imputed", "auxiliary", "calibration", "constant"), pooled = TRUE, ...,
                            k = 1, totals = NULL, weighted = TRUE) {
  check_no_dots(...)
  method <- check_choice(method, "method", c("imputed", "auxiliary", "calibration", "constant"))
  check_unused(list(totals = if (method != "calibration") totals), paste0("method = \"", method, "\""))
  check_given(missing(data), "data", "a data frame or a survey design")
  check_given(missing(formula), "formula", "a formula such as y ~ x1 + x2")
  reweight(data, weights, list(kind = "mixture", formula = formula, totals = totals, settings = list(
    method = method, pooled = check_flag(pooled, "pooled"), weighted = check_flag(weighted, "weighted"),
    k = check_count(k, "k", maximum = 100),
    counts = if (is.null(components)) 1:6 else as.integer(check_count(components, "components", maximum = 20))
  )))
}

fit_mixture_weights <- function(data, weights, specification) {
  request <- read_request(data, specification$formula, weights, "error", NULL)
  check_not_reused(target_names(request$sample), names_of(request$targets), "has been imputed already")
  target <- request$targets[[1]]
  if (length(request$targets) > 1 || is_categorical(target) && !all(is.na(target$values))) {
    fail("type", c(
      "{.arg formula} needs one numeric target, not {.var {names_of(request$targets)}}.",
      i = "For unit nonresponse in general, use {.fn response_weights}."
    ))
  }
  settings <- c(
    list(title = "Mixture weights", formula = request$formula, target = target, terms = request$terms),
    specification$settings
  )
  settings <- with_totals(
    settings, specification$totals, request$classes, request$parsed, request$file, request$weight_columns,
    request$sample$weights != 0
  )
  check_mixture_terms(settings)
  adjustment <- fit_mixtures(new_adjustment(request$sample, !is.na(target$values), request$classes, settings))
  result <- run_adjustment(
    request$sample, adjustment,
    "The respondents cannot reproduce the others' auxiliary. Use fewer components, or method = \"imputed\"."
  )
  warn_empty_components(result$adjustment)
  result
}

check_mixture_terms <- function(settings) {
  if (settings$method == "calibration" && all(vapply(settings$terms, is_categorical, logical(1)))) {
    fail("formula", c(
      "Calibration needs a numeric auxiliary that is related to the target.",
      i = "Add one, or choose another {.arg method}."
    ))
  }
  if (length(settings$terms) == 0 && !(settings$method == "constant" && identical(settings$counts, 1L))) {
    fail("formula", c(
      "{.arg formula} has no auxiliary, so nothing is known about the nonrespondents.",
      i = "Add one, or use {.code method = \"constant\"} with {.code components = 1}."
    ))
  }
}

fit_mixtures <- function(adjustment) {
  fits <- run_core("fit_mixture", size = 100 * length(adjustment$weights), c(
    adjustment[c("weights", "weighted", "counts", "seed")],
    list(target = adjustment$target$values, respondents = lapply(adjustment$parts, `[[`, "respondents"))
  ))
  adjustment$parts <- Map(c, adjustment$parts, fits)
  collapsed <- !vapply(fits, function(fit) length(fit$sds) > 0 && all(fit$sds > 0), logical(1))
  if (any(collapsed)) {
    fail("collapsed", c(
      "Every mixture of {adjustment$counts[1]} component{?s} collapses{in_classes(adjustment, collapsed)}.",
      i = "{.var {adjustment$target$name}} has too few respondents or distinct values for it.",
      i = "Use fewer components, or {.fn response_weights}."
    ))
  }
  adjustment
}

warn_empty_components <- function(adjustment) {
  empty <- vapply(adjustment$parts, function(part) {
    counts <- tabulate(adjustment$component[part$nonrespondents], length(part$shares))
    any(counts == 0) && any(counts > 0)
  }, logical(1))
  if (any(empty) && !(adjustment$method == "imputed" && adjustment$pooled)) {
    caution("empty_component", c(
      "A component holds no nonrespondent{in_classes(adjustment, empty)}, so its weights are not adjusted.",
      i = "If that is not plausible, use fewer components or the pooled {.code method = \"imputed\"}."
    ))
  }
}
