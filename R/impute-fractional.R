#' Fractional hot deck
#'
#' Gives each nonrespondent `m` donors, each with a fraction of its weight (Kim and Fuller 2004). This
#' keeps the distribution of the target without the variance of a random draw.
#'
#' @details
#' With \eqn{f_{ij}} the fraction of donor \eqn{i} for recipient \eqn{j}, and \eqn{\sum_i f_{ij} = 1}, a total is
#' \eqn{\sum_r d_i y_i + \sum_m d_j \sum_i f_{ij} y_i}.
#'
#' Without numeric auxiliaries, the donors are drawn systematically from the sorted respondents of the
#' class. The fractions are then adjusted, where possible, so that totals equal those of using every
#' respondent. With auxiliaries, reported targets or `rules`, the donors are the `m` nearest that are
#' eligible, with fractions in proportion to their weights. Among so few donors, that removes only a
#' part of the bias of an informative design; put the logarithm of the weight among the auxiliaries to
#' remove the rest.
#'
#' [boot_variance()] and [analytic_variance()] use the fractions, which [donor_probabilities()] lists.
#' [as_svydesign()] has one row for each donor of a recipient. `completed(x, which)` has one of each
#' recipient's donors and no fractions; a single such file is not the fractional estimator.
#'
#' @inheritParams hotdeck_impute
#' @inheritSection svyimpute-input Donor methods
#' @inheritSection knn_impute Assumptions
#' @param m The number of donors for each recipient.
#' @return An [imputation][svyimpute-imputation].
#' @inherit regression_impute references
#' @examples
#' data(api, package = "survey")
#' imp <- fractional_impute(apiclus1, avg.ed ~ 1 | stype, ~pw)
#' head(donor_probabilities(imp))
#' boot_variance(imp, statistic = "quantile")
#' @export
fractional_impute <- function(data, formula, weights = NULL, m = 5, ..., weighted = TRUE, rules = NULL,
                              unresolved = c("error", "keep"), applies = NULL, per = NULL, exclude = NULL) {
  check_no_dots(...)
  impute(data, weights, new_specification(
    "fractional", formula, unresolved, applies, rules,
    weighted = check_flag(weighted, "weighted"), m = check_count(m, "m", maximum = 1000)
  ), per, exclude)
}

fit_fractional <- function(request, specification) {
  settings <- list(
    kind = "hotdeck", title = "Fractional hot deck", is_random = FALSE, selection = "balanced",
    weighted = specification$weighted, files = specification$m
  )
  if (all(vapply(request$terms, is_categorical, logical(1)))) {
    request <- terms_as_classes(request, "a hot deck")
  }
  steps <- steps_by_pattern(request, function(terms) settings)
  check_limit(settings$files * sum(part_sizes(all_parts(steps), "recipients")), "donor_cells", "donors", "Lower m.")
  new_imputation(request, run_hotdeck(steps, request, NULL, !is.null(specification$rules)))
}
