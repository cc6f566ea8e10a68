# Imputations with several values for a hole: fractional and multiple.

multiple_steps <- function(x) {
  Filter(function(step) !is.null(step$files), x$steps)
}

multiple_targets <- function(x) {
  target_names(list(steps = multiple_steps(x)))
}

file_count <- function(x) {
  max(1, unlist(lapply(x$steps, `[[`, "files")))
}

is_multiple <- function(x) {
  any(vapply(x$steps, function(step) step$method == "kernel", logical(1)))
}

check_file_number <- function(x, which) {
  check_count(which, "which", maximum = file_count(x))
}

# The completed file with a row for each donor of a recipient: its `data`, the `rows` that those come
# from, and the `fractions` of their weights.
long_file <- function(x) {
  file <- completed_file(x)
  steps <- multiple_steps(x)
  cells <- lapply(steps, donor_cells, x$weights)
  recipients <- unlist(lapply(cells, `[[`, "recipient"))
  single <- setdiff(seq_len(nrow(file)), recipients)
  data <- file[c(single, recipients), , drop = FALSE]
  owner <- c(integer(length(single)), rep(seq_along(steps), vapply(cells, nrow, integer(1))))
  for (index in seq_along(steps)) {
    for (name in names_of(steps[[index]]$targets)) {
      data[[name]][owner == index] <- file[[name]][cells[[index]]$donor]
    }
  }
  fractions <- c(rep(1, length(single)), unlist(lapply(cells, `[[`, "probability")))
  sorted <- order(c(single, recipients))
  list(data = data[sorted, , drop = FALSE], rows = c(single, recipients)[sorted], fractions = fractions[sorted])
}

completed_files <- function(x) {
  if (!is_multiple(check_imputation(x))) {
    fail("argument", c("This is not a multiple imputation.", i = "Use {.fn kernel_impute}, or {.fn completed}."))
  }
  lapply(seq_len(file_count(x)), completed, x = x)
}

#' Hand multiple imputations to mitools or mice
#'
#' For analyses that [rubin_variance()] does not cover, such as regressions. [as_svydesign()] gives the
#' same files with their design, as a list for `with()` and [mitools::MIcombine()].
#'
#' @param x A result of [kernel_impute()].
#' @return A [mitools::imputationList()], or a `mids` object of mice.
#' @examplesIf requireNamespace("mitools", quietly = TRUE)
#' data(api, package = "survey")
#' files <- as_imputation_list(kernel_impute(apiclus1, avg.ed ~ meals + api00, m = 5))
#' mitools::MIcombine(with(files, lm(api00 ~ avg.ed)))
#' @export
as_imputation_list <- function(x) {
  need_package("mitools")
  mitools::imputationList(completed_files(x))
}

#' @rdname as_imputation_list
#' @export
as_mids <- function(x) {
  need_package("mice")
  files <- lapply(completed_files(x), as.data.frame)
  holes <- files[[1]]
  imputed <- is_imputed(x)
  for (name in colnames(imputed)) {
    holes[[name]][imputed[, name]] <- NA
  }
  long <- do.call(rbind, c(list(holes), files))
  long$.imp <- rep(0:length(files), each = nrow(holes))
  where <- matrix(FALSE, nrow(holes), ncol(holes), dimnames = list(NULL, names(holes)))
  where[, colnames(imputed)] <- imputed
  mice::as.mids(long, where)
}
