#' Nearest neighbour and random kNN imputation
#'
#' Gives each nonrespondent the values of its nearest respondent, or of a random one of its `k` nearest.
#' The search is exact, and ties are broken at random for each recipient.
#'
#' @details
#' Recipient \eqn{j} gets \eqn{y_i} from the respondent \eqn{i} with the least distance, by default
#' \eqn{(x_i - x_j)' S^{-1} (x_i - x_j)}. Each of `k` neighbours has the chance \eqn{1 / k}.
#'
#' @section Assumptions:
#' Within a class and given the auxiliaries, nonrespondents are like respondents. With several numeric
#' auxiliaries the nearest donor is not near, and totals are biased where response falls towards the
#' edge of the data; [balanced_knn_impute()] removes most of that bias.
#'
#' @section Informative weights:
#' A design is informative if units with the same auxiliaries but different weights tend to have different values, as
#' when poor households are oversampled or weights are adjusted for nonresponse. The oversampled units then donate too
#' often, and estimates are biased. With `weighted = TRUE`, a recipient's donors resemble it in weight too, which
#' removes that bias from means, shares and quantiles.
#'
#' The logarithm of the weight is regressed on the auxiliaries within the class, and its residual becomes one more
#' coordinate of the distance. One unit of it counts as much as one standard deviation of an auxiliary, so weights that
#' differ little change little. A class whose respondents have equal weights gets the same donors as without `weighted`.
#' If the weights are unrelated to the target, donors are somewhat farther away in the auxiliaries than they need be.
#'
#' Replicates match on the sample's weights. A negative weight counts as the least among the respondents. A recipient of
#' weight zero, such as a new row in [predict()][predict.svyimpute_imputation], is matched on the weight of a near
#' respondent that is drawn in proportion to weight. Its value is therefore random, and follows the distribution in the
#' population.
#'
#' @inheritParams svyimpute-input
#' @inheritSection svyimpute-input Donor methods
#' @param k The number of neighbours.
#' @param distance `"mahalanobis"` uses the unweighted covariance of the auxiliaries in the class, with a
#'   factor as its indicators, and does not depend on units. `"euclidean"` and `"manhattan"` use the
#'   auxiliaries' own units, with two levels of a factor one apart. `"gower"` is Manhattan distance with
#'   each numeric auxiliary divided by its range.
#' @param weighted Whether donors are also matched on their weights; see Informative weights.
#' @param max_uses The most recipients that one donor may serve. Recipients then choose in random order
#'   among the donors that are left.
#' @return An [imputation][svyimpute-imputation].
#' @inherit regression_impute references
#' @examples
#' data(api, package = "survey")
#' imp <- knn_impute(apiclus1, avg.ed ~ meals + api00, ~pw, rules = ~ avg.ed >= 2 | meals > 50)
#' head(donors(imp))
#' @export
knn_impute <- function(data, formula, weights = NULL, k = 1, distance = "mahalanobis", ..., weighted = FALSE,
                       max_uses = NULL, rules = NULL, unresolved = c("error", "keep"), applies = NULL, per = NULL,
                       exclude = NULL) {
  check_no_dots(...)
  impute(data, weights, new_specification(
    "knn", formula, unresolved, applies, rules,
    k = check_count(k, "k"), distance = distance, weighted = check_flag(weighted, "weighted"),
    max_uses = read_max_uses(max_uses)
  ), per, exclude)
}

fit_knn <- function(request, specification) {
  k <- specification$k
  title <- if (k == 1) "Nearest neighbour imputation" else "Random kNN imputation"
  settings <- neighbour_settings(title, k, specification$distance, is_random = k > 1)
  settings <- with_weight_matching(settings, isTRUE(specification$weighted))
  steps <- steps_by_pattern(request, function(terms) settings)
  check_neighbours(steps, k)
  new_imputation(request, run_neighbours(steps, request, specification$max_uses))
}
