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

#' @export
balance.svyimpute_sample <- function(x, ...) {
  everyone <- seq_along(x$prob)
  ones <- rep(1, length(everyone))
  balance_table(
    target = term_totals(x$terms, everyone, ones),
    achieved = term_totals(x$terms, x$rows, 1 / x$prob[x$rows]),
    magnitude = term_totals(x$terms, everyone, ones, abs)
  )
}

#' @export
balance.svyimpute_imputation <- function(x, ...) {
  do.call(rbind, lapply(donor_steps(x), function(step) {
    recipients <- recipients_of(step)
    weights <- x$weights[recipients]
    table <- balance_table(
      target = term_totals(step$terms, recipients, weights),
      achieved = term_totals(step$terms, as.integer(from_parts(step, "donors")), weights),
      magnitude = term_totals(step$terms, recipients, weights, abs)
    )
    cells <- donor_cells(step)
    expected <- term_totals(step$terms, cells$donor, x$weights[cells$recipient] * cells$probability)
    cbind(table, expected = unname(expected))
  }))
}

plot_balance <- function(table) {
  table$variable <- factor(table$variable, rev(unique(table$variable)))
  ggplot2::ggplot(table, ggplot2::aes(100 * .data$relative_error, .data$variable)) +
    ggplot2::geom_vline(xintercept = 0, colour = "grey50") +
    ggplot2::geom_segment(ggplot2::aes(xend = 0, yend = .data$variable), colour = "grey70") +
    ggplot2::geom_point(colour = plot_colours[["observed"]], size = 2.5) +
    ggplot2::labs(x = "Error in the total (%)", y = NULL, title = "Balance of the auxiliaries") +
    plot_theme()
}
