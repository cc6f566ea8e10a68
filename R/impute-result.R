#' What an imputation holds
#'
#' An imputation is a plain list that [saveRDS()] can store. `print()` counts the imputed values,
#' `summary()` gives the diagnostics of the method, and `plot()` returns a ggplot.
#'
#' @param x,object The result of an imputer such as [balanced_knn_impute()].
#' @param which The number of the completed file. A single imputation has one.
#' @return
#' * `completed()`: the input's data frame with its class, rows, columns and attributes, and only
#'   the holes changed. For the design around it, see [as_svydesign()].
#' * `is_imputed()`: a logical matrix with a column for each target.
#' * `donors()`: a data frame of `recipient`, `donor` (both row numbers) and `variable`.
#' * `donor_probabilities()`: a data frame of `recipient`, `donor` and `probability`, with each
#'   recipient's candidates from nearest to farthest.
#' * `summary()`: a list of data frames, among them `counts`, `classes`, `terms`, `dropped` (constant and
#'   collinear auxiliaries) and, for a random method, `imputation_variance`: the variance of each
#'   target's total over repeated draws of the imputed values.
#' @examples
#' data(api, package = "survey")
#' imp <- balanced_knn_impute(apiclus1, avg.ed ~ meals + ell, weights = ~pw)
#' head(completed(imp)$avg.ed[is_imputed(imp)])
#' head(donors(imp))
#' summary(imp)
#' plot(imp)
#' @name svyimpute-imputation
NULL

new_imputation <- function(request, steps) {
  new_result(c(request$sample, list(steps = steps)), "svyimpute_imputation")
}

check_imputation <- function(x) {
  check_result(x, "svyimpute_imputation", "an imputer such as balanced_knn_impute()")
}

target_names <- function(x) {
  unique(unlist(lapply(x$steps, function(step) names_of(step$targets))))
}

steps_for <- function(x, names) {
  Filter(function(step) any(names_of(step$targets) %in% names), x$steps)
}

# The reading of a target before imputation, with the rows where it `applies`.
target_reading <- function(x, name) {
  steps <- steps_for(x, name)
  applies <- Reduce(`|`, lapply(steps, function(step) step$applies %||% TRUE))
  c(steps[[1]]$targets[[match(name, names_of(steps[[1]]$targets))]], list(applies = applies))
}

# The same with the `rows` that were filled and their `imputed` values.
filled_target <- function(x, name) {
  steps <- steps_for(x, name)
  imputed <- lapply(steps, function(step) {
    lapply(step$parts, function(part) part$values[[match(name, names_of(step$targets))]])
  })
  c(target_reading(x, name), list(
    rows = unlist(lapply(steps, recipients_of)), imputed = as.double(unlist(imputed))
  ))
}

#' @rdname svyimpute-imputation
#' @export
completed <- function(x, which = 1) {
  check_imputation(x)
  if (check_count(which, "which") > 1) {
    fail("argument", c("{.arg which} is {which}.", i = "This imputation has one completed file."))
  }
  unshared(completed_file(x))
}

completed_file <- function(x) {
  write_targets(x$data, lapply(target_names(x), filled_target, x = x))
}

write_targets <- function(data, targets) {
  for (target in Filter(function(target) length(target$rows) > 0, targets)) {
    column <- write_column(.subset2(data, target$name), target, target$rows, target$imputed)
    data <- replace_column(data, target$name, column)
  }
  data
}

#' @rdname svyimpute-imputation
#' @export
is_imputed <- function(x) {
  names <- target_names(check_imputation(x))
  flags <- matrix(FALSE, nrow(x$data), length(names), dimnames = list(NULL, names))
  for (step in x$steps) {
    flags[recipients_of(step), names_of(step$targets)] <- TRUE
  }
  flags
}

donor_steps <- function(x) {
  steps <- Filter(function(step) step$has_donors, check_imputation(x)$steps)
  if (length(steps) == 0) {
    fail("no_donors", c(
      "This imputation has no donors: its values come from a model.",
      i = "Use {.fn is_imputed} to find them."
    ))
  }
  steps
}

# The tables of all steps as one, by recipient.
by_recipient <- function(tables) {
  table <- do.call(rbind, tables)
  table <- table[order(table$recipient), , drop = FALSE]
  rownames(table) <- NULL
  table
}

#' @rdname svyimpute-imputation
#' @export
donors <- function(x) {
  by_recipient(lapply(donor_steps(x), function(step) {
    recipients <- recipients_of(step)
    variables <- names_of(step$targets)
    data.frame(
      recipient = rep(recipients, length(variables)),
      donor = rep(as.integer(from_parts(step, "donors")), length(variables)),
      variable = rep(variables, each = length(recipients))
    )
  }))
}

#' @rdname svyimpute-imputation
#' @export
donor_probabilities <- function(x) {
  by_recipient(lapply(donor_steps(x), donor_cells))
}

donor_cells <- function(step) {
  gather <- function(cells) unlist(lapply(step$parts, cells))
  data.frame(
    recipient = as.integer(gather(function(part) rep(part$recipients, each = part$k))),
    donor = as.integer(gather(function(part) part$respondents[part$candidates])),
    probability = as.double(from_parts(step, "probabilities"))
  )
}
