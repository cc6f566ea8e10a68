#' What a simulation holds
#'
#' A simulation is a plain list that [saveRDS()] can store. It keeps every run, and neither the population nor
#' your functions.
#'
#' @section Measures:
#' With \eqn{e} the estimate less the truth, and means taken over the runs:
#'
#' | Column | Meaning |
#' |---|---|
#' | `runs`, `failed` | The runs with an estimate; those where it or its variance failed |
#' | `bias`, `relative_bias` | The mean of \eqn{e}; the same over the truth |
#' | `variance` | The variance of \eqn{e} |
#' | `rmse`, `rrmse` | The root of the mean of \eqn{e^2}; the same over the truth's size |
#' | `prediction_error` | The root mean square error of the imputed values; for categories, the share of wrong ones |
#' | `relative_prediction_error` | Their mean absolute error relative to the true value, where that is not zero |
#' | `imputation_variance` | The variance of the estimate over imputations of one sample |
#' | `variance_bias` | The mean estimated variance over `variance`, less one |
#' | `coverage` | The share of the intervals that hold the truth |
#' | `naive_variance_bias`, `naive_coverage` | The same if imputed values pass as observed |
#' | `classes` | The mean number of classes |
#'
#' The intervals are those that `confint()` gives for the variance function's estimate. They are 95% intervals unless
#' that function sets a `level`, are formed on the logit scale for a proportion, and are widened in a small domain.
#' The naive coverage is that of symmetric 95% intervals, and so is the coverage in a study that version 0.1.0 stored
#' or began.
#'
#' Relative measures are fractions; only `print()` and `plot()` show per cent. Each measure has its Monte Carlo
#' standard error in a column that ends in `_se`. One that does not apply is `NA`.
#'
#' @param x,object A result of [simulate_survey()].
#' @inheritParams svyimpute-estimate
#' @return
#' * `as.data.frame()`: a row for each `method`, `statistic`, `variable`, domain and
#'   `variance_method`, with the `truth` and the measures.
#' * `runs()`: the same rows for each `run`, with its `estimate`, `se`, `lower` and `upper`, what else the
#'   measures rest on, the `reported_imputation_variance` of the variance function, and the text of any
#'   `error` and first `warning`.
#' * `summary()`: a list of the `measures` and the `problems`, which counts each error and warning.
#' @examples
#' data(api, package = "survey")
#' study <- simulate_survey(apipop, ~api00, sample_srs(100), respond_mcar(0.7),
#'   methods = list(knn = function(d) knn_impute(d, api00 ~ meals)), runs = 20
#' )
#' as.data.frame(study)[c("method", "rrmse", "rrmse_se")]
#' head(runs(study))
#' @name svyimpute-simulation
NULL

# `results` has NULL for the runs that were not done, and `problem` is what future said of a worker that it lost.
new_simulation <- function(study, frame, cells, results, problem = NULL) {
  done <- which(lengths(results) > 0)
  blocks <- c(list(matrix(0, 0, length(run_fields))), lapply(results[done], `[[`, "values"))
  # A study that was begun without bounds stays so, to measure one kind of interval in all its runs.
  fields <- seq_len(min(vapply(blocks, ncol, integer(1))))
  values <- do.call(rbind, lapply(blocks, function(block) block[, fields, drop = FALSE]))
  colnames(values) <- run_fields[fields]
  notes <- function(field) {
    as.character(unlist(lapply(results[done], function(result) result[[field]] %||% rep(NA, nrow(cells)))))
  }
  simulation <- new_result(list(
    variable = all.vars(study$variable), units = nrow(frame$population), asked = length(results),
    sampling = attr(study$sampling, "title") %||% "your function",
    response = attr(study$response, "title") %||% paste("given, rate", signif(mean(frame$probabilities), 2)),
    cells = cells, done = done, values = values, error = notes("error"), warning = notes("warning")
  ), "svyimpute_simulation")
  warn_simulation(simulation, problem)
  simulation
}

warn_simulation <- function(x, problem) {
  if (length(x$done) < x$asked) {
    caution("incomplete", c(
      "The study stopped after {big_number(length(x$done))} of {counted(x$asked, 'run')}.",
      i = "It was interrupted, or its workers died. With a {.arg checkpoint}, the same call resumes it.",
      if (!is.null(problem)) c(x = "{problem}", i = new_workers_hint)
    ))
  }
  failed <- !is.na(x$error)
  if (any(failed)) {
    caution("failed_runs", c(
      "{first_few(unique(rep_len(x$cells$method, length(failed))[failed]))} failed in some runs.",
      x = "{x$error[failed][1]}",
      i = "{.fn summary} counts the errors."
    ))
  }
}

check_simulation <- function(x) {
  check_result(x, "svyimpute_simulation", "simulate_survey()")
}

#' @rdname svyimpute-simulation
#' @export
runs <- function(x) {
  cells <- check_simulation(x)$cells
  values <- as.data.frame(x$values)
  rest <- setdiff(names(values)[-(1:3)], c("lower", "upper"))
  list2DF(c(
    list(run = rep(x$done, each = nrow(cells))), lapply(cells, rep, length(x$done)), values[1:3],
    run_bounds(values), values[rest], x[c("error", "warning")]
  ))
}

#' @rdname svyimpute-simulation
#' @export
as.data.frame.svyimpute_simulation <- function(x,
                                               row.names = NULL, # nolint: object_name_linter.
                                               optional = FALSE, ...) {
  cells <- check_simulation(x)$cells
  measures <- lapply(seq_len(nrow(cells)), function(cell) {
    rows <- cell + nrow(cells) * (seq_along(x$done) - 1)
    cell_measures(data.frame(x$values[rows, , drop = FALSE], error = x$error[rows]))
  })
  as_asked(cbind(cells, do.call(rbind, measures)), row.names, ...)
}
