#' One method for each number of classes
#'
#' Methods for [simulate_survey()] that form 1, 2, 3 and more classes in each sample by the score method of
#' [imputation_classes()], and impute within them. Plot the result with `type = "classes"`.
#'
#' @param formula `target ~ auxiliaries`, for the scores.
#' @param n The numbers of classes.
#' @param imputer An imputer that accepts `target ~ 1 | class`.
#' @param ... Further arguments of [imputation_classes()], such as `score = "response"`.
#' @return A named list of methods. Join several with `c(name = , other = )`.
#' @inherit analytic_variance references
#' @examples
#' data(api, package = "survey")
#' study <- simulate_survey(apipop, ~api00, sample_srs(300), respond_mar(~meals),
#'   methods = class_methods(api00 ~ meals, n = c(1, 2, 4, 8)), runs = 20
#' )
#' plot(study, type = "classes")
#' @export
class_methods <- function(formula, n = 1:10, imputer = mean_impute, ...) {
  check_given(missing(formula), "formula", "a formula such as y ~ x1 + x2")
  check_bare_columns()
  parse_formula(formula, "formula", TRUE, "y ~ x1 + x2")
  check_function(imputer, "imputer")
  check_dots(..., .allowed = c("score", "grouping", "min_respondents", "min_rate"))
  options <- list(...)
  counts <- unique(vapply(check_numbers(n, "n"), check_count, numeric(1), "n", maximum = 1000))
  lapply(stats::setNames(counts, paste0("classes_", counts)), function(count) {
    function(design) {
      classes <- do.call("imputation_classes", c(list(quote(design), formula, method = "score", n = count), options))
      imputer(design, rlang::new_formula(formula[[2]], quote(1 | .class), list2env(list(.class = classes))))
    }
  })
}
