#' How well a sample or an imputation is balanced
#'
#' For a sample, `target` is the population total of an auxiliary and `achieved` its
#' Horvitz-Thompson estimate. For an imputation, `target` is the weighted total over the
#' recipients and `achieved` what their donors' values give in its place.
#'
#' @param x A result of [stratified_cube()] or [balanced_knn_impute()].
#' @param ... Not used.
#' @return A data frame with a row for each numeric auxiliary and each factor level: `variable`,
#'   `target`, `achieved` and `relative_error`. The error is relative to the total of the absolute
#'   values, which is `target` itself for a positive variable and stays meaningful for a centred
#'   one. An imputation adds `expected`, the average of `achieved` over all possible draws; it
#'   differs from `target` only if no donor probabilities could balance.
#' @examples
#' data(api, package = "survey")
#' balance(balanced_knn_impute(apiclus1, avg.ed ~ meals + ell, weights = ~pw))
#' @export
balance <- function(x, ...) {
  UseMethod("balance")
}

#' @export
balance.default <- function(x, ...) {
  check_result(x, "svyimpute_sample", "stratified_cube() or a donor imputation")
}

balance_table <- function(target, achieved, magnitude) {
  data.frame(
    variable = names(target), target = unname(target), achieved = unname(achieved),
    relative_error = unname(ifelse(magnitude > 0, (achieved - target) / magnitude, 0))
  )
}

#' Hand a result to the survey package
#'
#' An imputation gives its design with the completed file. The standard errors that survey
#' computes from it treat imputed values as observed and are too small; use [boot_variance()].
#'
#' A balanced sample gives a stratified design on the sampled rows. Survey's standard errors then
#' ignore the balancing and tend to be too large; use [cube_variance()].
#'
#' @param x An imputation or a balanced sample.
#' @param ... Not used.
#' @return A survey design.
#' @examples
#' data(api, package = "survey")
#' imp <- balanced_knn_impute(apiclus1, avg.ed ~ meals + ell, weights = ~pw)
#' coef(survey::svymean(~avg.ed, as_svydesign(imp)))
#' @export
as_svydesign <- function(x, ...) {
  UseMethod("as_svydesign")
}

#' @export
as_svydesign.default <- function(x, ...) {
  check_result(x, "svyimpute_imputation", "an imputer or stratified_cube()")
}

#' @importFrom generics tidy
#' @export
generics::tidy

say <- function(...) {
  writeLines(paste0(...))
}

print_table <- function(table, heading = NULL, most = 20, digits = 4) {
  if (NROW(table) == 0) {
    return(invisible())
  }
  if (!is.null(heading)) say("\n", heading)
  print(utils::head(table, most), digits = digits, row.names = FALSE)
  if (nrow(table) > most) say("... and ", counted(nrow(table) - most, "more row"))
}

plot_theme <- function() {
  ggplot2::theme_minimal() + ggplot2::theme(legend.position = "bottom")
}

# Okabe and Ito's blue and vermilion, which colour-blind readers can tell apart.
plot_colours <- c(observed = "#0072B2", imputed = "#D55E00")

# A factor in the order of first appearance.
in_order <- function(values) {
  factor(values, unique(values))
}
