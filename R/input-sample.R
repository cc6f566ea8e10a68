#' The arguments that all methods share
#'
#' Every imputer starts `f(data, formula, weights = NULL)`.
#'
#' @param data A data frame (also a tibble or data.table), or a design from [survey::svydesign()] or
#'   [survey::svrepdesign()] (so srvyr too), or a [reweighting][svyimpute-reweighting], whose nonrespondents
#'   are then left alone, or the result of an earlier imputer. A data frame means what
#'   `svydesign(ids = ~1, weights = weights)` means. Strata, clusters and finite population
#'   corrections come from a design. It is never modified.
#' @param formula `targets ~ auxiliaries | classes`. Targets are column names, in which `NA` marks
#'   a nonrespondent. Auxiliaries are terms as in [lm()]. With classes, everything happens
#'   independently within each.
#' @param weights For a data frame: a one-sided formula, a column name or a numeric vector.
#'   `NULL` gives every row weight one.
#' @param unresolved What to do about recipients that cannot be imputed, because an auxiliary or the
#'   class is missing, the class has no respondent, or no respondent in it shares a factor level with
#'   them, or no donor passes the rules or is left. `"error"` counts them by cause; `"keep"` leaves
#'   them `NA`.
#' @param applies A skip pattern such as `~ age >= 20`. Other rows are neither imputed nor used,
#'   and stay out of estimates of the target.
#' @param rules Conditions on the completed record, such as `~ hours <= 168 & income >= wage`. A donor that
#'   would break one is passed over for the next nearest. A condition that is `NA`
#'   is not broken, and one that involves none of a record's missing items is not its donor's fault.
#' @param ... Must be empty. The arguments after it need their full names.
#'
#' @section Donor methods:
#' Targets may have any type. With several targets, donors are the respondents that reported all of them. A
#' recipient takes all its missing items from one donor, matched on the auxiliaries and on the targets that
#' it did report.
#'
#' @section Pipes:
#' An imputer accepts the result of another. It fills the holes that are left, from the values that were
#' really observed, and may use imputed values as auxiliaries; standard errors take those as given. With
#' `unresolved = "keep"` this is composite imputation, and [imputed_by()] tells which imputer filled a cell.
#'
#' @section Columns:
#' * Numbers, dates, times and time differences are numbers. Factors (ordered or not), text and
#'   logical columns are categories. Blank text is missing.
#' * A labelled column from haven is a set of categories if every value in it has a label, and
#'   numbers otherwise. Use `haven::zap_labels()` or `haven::as_factor()` to decide differently.
#'   Declared missing codes and tagged `NA`s are missing.
#' * Numbers that were read as text, and factors that identify rows, are refused.
#' * Constant and collinear auxiliaries are dropped, and listed by `summary()`.
#'
#' @section Rows:
#' * A respondent with a missing auxiliary or class is not used, and `summary()` counts it.
#' * A row with weight zero counts for nothing and never donates. It is imputed where that is
#'   possible, and otherwise stays `NA` without an error.
#'
#' @name svyimpute-input
NULL

# The file, its weights, and its design without the file (NULL for a data frame). A design that
# nothing will be fitted to may have weights of `any_sign`.
read_sample <- function(data, weights, any_sign = FALSE) {
  if (!inherits(data, c("survey.design", "svyrep.design", "svyimpute_reweighting", "svyimpute_imputation"))) {
    file <- read_file(data, "a data frame or a survey design")
    values <- if (is.null(weights)) rep(1, nrow(file)) else read_per_row(weights, file, "weights")
    return(list(data = file, weights = check_weights(values), design = NULL))
  }
  if (!is.null(weights)) {
    fail("argument", c(
      "{.arg weights} is given, but {.arg data} has weights of its own.",
      i = "Leave {.arg weights} out."
    ))
  }
  if (inherits(data, c("svyimpute_reweighting", "svyimpute_imputation"))) {
    check_weights(check_treated(data)$weights)
    return(unclass(data)[names(data) != "format"])
  }
  read_design(data, any_sign)
}

read_file <- function(data, expected, arg = "data") {
  if (!is.data.frame(data)) {
    fail("argument", c("{.arg {arg}} is {describe(data)}.", i = "Give {expected}."))
  }
  if (nrow(data) == 0) {
    fail("empty", c("{.arg {arg}} has no rows.", i = "Check the filter or subset that made it."))
  }
  attr(data, "terms") <- NULL
  unshared(data)
}

# A data.table can be changed in place, so it shares no column with a stored result.
unshared <- function(data) {
  if (inherits(data, "data.table") && requireNamespace("data.table", quietly = TRUE)) {
    return(data.table::copy(data))
  }
  data
}

# A number for each row, given as a formula, a column name or a vector.
read_per_row <- function(value, data, arg) {
  if (inherits(value, "formula") || rlang::is_string(value)) {
    value <- named_column(value, data, arg)
  }
  value <- without_missing_codes(value)
  if (is.character(value) || is.factor(value)) {
    check_not_numbers(read_text(value)$levels, arg, "auxiliary", FALSE)
  }
  if (!is.numeric(value) || length(value) != nrow(data)) {
    fail(if (is.numeric(value)) "length" else "type", c(
      "{.arg {arg}} is {describe(value)}.",
      i = "Give a numeric column, or {big_number(nrow(data))} numbers, one for each row."
    ))
  }
  as.double(value)
}

read_complete_numbers <- function(value, data, arg) {
  values <- read_per_row(value, data, arg)
  check_complete(list(name = arg, values = values), "Fill these rows or drop them.")
  check_finite(values, arg)
  values
}

# The columns that a per-row argument uses, which `.` in a formula leaves out.
columns_used <- function(value) {
  if (rlang::is_string(value)) value else if (inherits(value, "formula")) all.vars(value)
}

check_weights <- function(weights) {
  if (!is.finite(sum(weights)) || min(weights) < 0) {
    rows <- which(!is.finite(weights * length(weights)) | weights < 0)
    fail_rows("weights", "weights", weights, rows, "Weights must be finite and not negative.")
  }
  if (max(weights) == 0) {
    fail("weights", c("{.arg weights} is zero in every row.", i = "Give some row a weight."))
  }
  weights
}

# `data` with one column replaced, keeping its class and whatever that class caches.
replace_column <- function(data, name, column) {
  data[[name]] <- column
  if (inherits(data, "data.table")) {
    attr(data, "index") <- NULL
    if (name %in% attr(data, "sorted")) attr(data, "sorted") <- NULL
  }
  data
}
