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

#' @export
as_svydesign.svyimpute_sample <- function(x, ...) {
  if (length(x$rows) < 2) {
    fail("empty", c(
      "The sample has {counted(length(x$rows), 'unit')}, too few for a survey design.",
      i = "Raise {.arg prob}."
    ))
  }
  prob <- x$prob[x$rows]
  stratum <- x$strata$values[x$rows]
  equal <- all(prob == prob[match(stratum, stratum)])
  design <- survey::svydesign(
    ids = ~1, strata = if (x$strata$size > 1) x$strata$levels[stratum], probs = prob,
    # Survey reads a correction that is 1 throughout as population sizes.
    fpc = if (all(prob == 1)) tabulate(stratum)[stratum] else prob,
    pps = if (equal) FALSE else "brewer", data = x$data[x$rows, , drop = FALSE]
  )
  design$call <- quote(as_svydesign(x))
  design
}

#' @export
as_svydesign.svyimpute_imputation <- function(x, ...) {
  design_on(completed(x), x$weights, x$design)
}

# A survey design on `data`.
design_on <- function(data, weights, design) {
  if (is.null(design)) {
    return(survey::svydesign(ids = ~1, weights = weights, data = data))
  }
  loadNamespace("survey")
  design$variables <- data
  design
}
