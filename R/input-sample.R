#' The arguments that all methods share
#'
#' Every imputer starts `f(data, formula, weights = NULL)`.
#'
#' @param data A data frame (also a tibble or data.table), or a design from [survey::svydesign()],
#'   [survey::svrepdesign()] or [survey::twophase()] (so srvyr too), or a [reweighting][svyimpute-reweighting], whose nonrespondents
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
#' * A calibration can make a weight negative. Such a row counts in every estimate with that weight, and its holes
#'   are filled. It neither donates nor enters an imputation model, and balanced methods do not balance it. A
#'   reweighting adjusts it like any other row, but leaves it out of a likelihood.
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
    check_weights(abs(check_treated(data)$weights))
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
  load_methods(data)
  unshared(data)
}

# The groups of dplyr and srvyr change nothing here, which their users do not expect. `used` are the expressions
# that already divide the file.
inform_grouped <- function(data, used = NULL, role = "classes") {
  groups <- if (inherits(data, "grouped_df")) setdiff(names(attr(data, "groups")), ".rows")
  groups <- setdiff(groups, unlist(lapply(used, all.vars)))
  if (length(groups) > 0) {
    inform_once("groups", about = "data", c(
      "The data is grouped by {.var {groups}}, but groups are not {role} and are ignored.",
      i = "Name classes or strata after {.code |} in a formula, as in {.code ~ x | {groups[1]}}, and domains in {.arg by}."
    ))
  }
}

# The rows in which a column's values matter, or NULL for all.
rows_used <- function(weights, applies = NULL) {
  if (min(weights) > 0) applies else weights != 0 & (applies %||% TRUE)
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
    sources <- intersect(columns_used(value), names(data))
    value <- named_column(value, data, arg)
    columns <- .subset(data, sources)
  } else {
    columns <- stats::setNames(list(value), arg)
  }
  numbers <- if (is.atomic(value) && !is.null(value)) plain_values(value, arg)
  if (is.character(numbers) || is.factor(numbers)) {
    check_not_numbers(read_text(numbers)$levels, arg, "auxiliary", FALSE)
  }
  if (!is.numeric(numbers) || length(numbers) != nrow(data)) {
    fail(if (is.numeric(numbers)) "length" else "type", c(
      "{.arg {arg}} is {describe(value)}.",
      i = "Give a numeric column as in {.code {arg} = ~column}, or {big_number(nrow(data))} numbers, one for each row."
    ))
  }
  # Negative and missing values are refused with their rows, so they need no warning.
  is_valid <- if (anyNA(numbers) || min(numbers) < 0) !is.na(numbers) & numbers >= 0
  Map(warn_missing_codes, columns, names(columns), list(is_valid), is_amount = TRUE)
  as.double(numbers)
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
    fail_rows("weights", "weights", weights, rows, paste(
      "Weights must be finite and not negative.",
      "If a calibration made them negative, pass the design that survey::calibrate() returned."
    ))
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

# Unlike list2DF(), this allows matrices among the columns.
as_file <- function(columns, rows) {
  structure(columns, class = "data.frame", row.names = .set_row_names(as.integer(rows)))
}

# `data` with the rows of `extra` below it, and NA in the columns that `extra` lacks.
append_rows <- function(data, extra, arg, required) {
  if (!is.data.frame(extra)) {
    fail("argument", c("{.arg {arg}} is {describe(extra)}.", i = "Give a data frame."))
  }
  lapply(required, column_of, data = extra, arg = "formula")
  load_methods(extra)
  rows <- c(seq_len(nrow(data)), rep(NA, nrow(extra)))
  columns <- Map(function(column, name) {
    append_values(take_rows(column, rows), nrow(data) + seq_len(nrow(extra)), .subset2(extra, name), name, arg)
  }, as.list(data), names(data))
  as_file(columns, length(rows))
}

append_values <- function(column, below, values, name, arg) {
  if (all(is.na(values))) {
    return(if (inherits(column, "integer64")) replace(column, below, NA) else column)
  }
  if (!is.atomic(column) || NCOL(column) > 1) {
    if (length(dim(column)) == 2) column[below, ] <- values else column[below] <- values
    return(column)
  }
  is_text <- function(x) is.factor(x) || is.character(x)
  kind <- function(x) c(is_text(x), inherits(x, c("Date", "POSIXt", "difftime", "units"), which = TRUE) > 0)
  if (any(kind(column) != kind(values))) {
    fail("type", c("{.var {name}} has another type in {.arg {arg}}.", i = "Give it the type it has in the data."))
  }
  if (is.factor(column)) {
    values <- as.character(plain_values(values, name))
    levels(column) <- union(levels(column), values[!is.na(values)])
    return(replace(column, below, values))
  }
  if (inherits(column, "difftime")) units(values) <- units(column)
  # Their own method converts one unit into another.
  if (inherits(column, "units")) {
    return(replace(column, below, values))
  }
  values <- as.vector(unclass(if (is_text(values)) as.character(plain_values(values, name)) else plain_values(values, name)))
  if (is.double(values) || inherits(column, "integer64")) {
    return(write_column(column, list(values = NA_real_), below, values))
  }
  `attributes<-`(replace(as.vector(unclass(column)), below, values), attributes(column))
}
