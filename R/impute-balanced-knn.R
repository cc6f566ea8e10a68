#' Balanced k-nearest neighbour imputation
#'
#' Gives each nonrespondent the value of a donor drawn among its `k` nearest respondents. The
#' donors are drawn so that their auxiliaries add up to the recipients' own weighted totals. This
#' removes the bias of plain nearest neighbours where the target is linear in the auxiliaries, and
#' most of the variance of the draw. The target may have any type.
#'
#' @details
#' The probability that respondent \eqn{i} donates to recipient \eqn{j} is proportional to
#' \eqn{\exp(\lambda' x_i)} among the neighbours of \eqn{j}, with \eqn{\lambda} such that
#' \deqn{\sum_j d_j \sum_i \psi_{ij} x_i = \sum_j d_j x_j.}
#' That is the limit of Algorithm 3.1 of Hasler (2015), found here by Newton's method. The printed
#' stopping rule divides by a total, which is zero for a centred variable, so the imbalance is
#' measured against the spread instead. One donor for each recipient is then drawn by the method
#' of [stratified_cube()].
#'
#' With several targets, \eqn{\lambda} also balances each target over the recipients that reported it, as in
#' the "Swiss cheese" imputation of Eustache, Vallee and Tille.
#'
#' The search is exact. Ties in distance are broken at random for each recipient.
#'
#' If no probabilities can balance, say because all the largest units are nonrespondents, those
#' that come closest are used, with a warning; [balance()] shows what is left. `k = NULL` tries up
#' to 256 neighbours (fewer, down to 32, beyond 100,000 recipients). If none of them balances, it
#' takes the first power of two that gets within 10% of the smallest gap.
#'
#' @section Assumptions:
#' Within a class and given the auxiliaries, nonrespondents are like respondents. By default a
#' donor's own weight does not affect its chance. If the design is related to the target, use
#' `weighted = TRUE`, which also balances the logarithm of the weight, or put the design's variables
#' among the auxiliaries or classes. Put the domains you will publish there too.
#'
#' @inheritParams knn_impute
#' @inheritSection knn_impute Informative weights
#' @inheritSection svyimpute-input Donor methods
#' @param k The number of neighbours. `NULL` takes, in each class, the smallest that allows
#'   balance. A larger one adds bias where the relation is curved.
#' @return An [imputation][svyimpute-imputation].
#' @references
#' Hasler, C. (2015). *New methods to handle nonresponse in surveys*, chapter 3. PhD thesis,
#' University of Neuchatel.
#' @examples
#' data(api, package = "survey")
#' design <- survey::svydesign(ids = ~dnum, weights = ~pw, fpc = ~fpc, data = apiclus1)
#' imp <- balanced_knn_impute(design, avg.ed ~ meals + ell + api00)
#' summary(imp)
#' boot_variance(imp, statistic = "mean", by = ~stype)
#' @export
balanced_knn_impute <- function(data, formula, weights = NULL, k = NULL, distance = "mahalanobis", ...,
                                weighted = FALSE, rules = NULL, unresolved = c("error", "keep"), applies = NULL,
                                per = NULL, exclude = NULL) {
  check_no_dots(...)
  impute(data, weights, new_specification(
    "balanced_knn", formula, unresolved, applies, rules,
    k = if (!is.null(k)) check_count(k, "k"), distance = distance, weighted = check_flag(weighted, "weighted")
  ), per, exclude)
}

fit_balanced_knn <- function(request, specification) {
  k <- specification$k
  settings <- neighbour_settings(
    "Balanced kNN imputation", k, specification$distance,
    kind = c("balanced_knn", "neighbours"), chances = "balanced", balances = "auxiliaries"
  )
  settings <- with_weight_matching(settings, isTRUE(specification$weighted))
  steps <- steps_by_pattern(request, function(terms) settings)
  if (!is.null(k)) check_neighbours(steps, k)
  steps <- lapply(steps, screen_donors, request, need = k %||% 8, keep = 2 * (k %||% 28) + 8)
  steps <- draw_donors(steps, request$sample$weights)
  warn_unbalanced(c(all_parts(steps), list(k = k)))
  new_imputation(request, lapply(steps, with_values))
}

#' @export
run_donor_job.svyimpute_step_balanced_knn <- function(steps, weights, seed, draws = TRUE) {
  k <- steps[[1]][["k"]]
  all <- all_parts(steps)
  classes <- as.character(from_parts(all, "class"))
  run_steps(steps, weights, "balanced_knn", effort = max(1, (k %||% 1) / 4), seed = seed, list(
    classes = unname(split(seq_along(classes), in_order(classes))), variables = core_terms(balanced_variables(steps)),
    known = lapply(rep(steps, lengths(lapply(steps, `[[`, "parts"))), `[[`, "known"),
    k = k, k_limit = min(256, max(32, 2.56e7 %/% sum(part_sizes(all, "recipients")))), draws = draws
  ))
}

# The auxiliaries and then all targets. A pattern of holes has those that it says are `known` as its terms.
balanced_variables <- function(steps) {
  variables <- vector("list", length(steps[[1]]$terms) + length(steps[[1]]$targets))
  variables[setdiff(seq_along(variables), steps[[1]]$known)] <- steps[[1]]$targets
  for (step in steps) {
    variables[step$known] <- step$terms
  }
  variables
}

warn_unbalanced <- function(step) {
  failed <- !as.logical(from_parts(step, "balanced"))
  if (any(failed)) {
    caution("unbalanced", c(
      "No donor probabilities balance the auxiliaries{in_classes(step, failed)}.",
      i = "The closest ones were used; {.fn balance} shows the gap.",
      i = if (is.null(step[["k"]])) {
        "The recipients lie beyond their donors. Use fewer auxiliaries or classes, or a model."
      } else {
        "Raise {.arg k}, or let {.code k = NULL} choose it."
      }
    ))
  }
}
