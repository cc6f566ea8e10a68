# Checks of plain arguments.

check_count <- function(value, arg, minimum = 1, maximum = Inf) {
  if (!rlang::is_scalar_integerish(value, finite = TRUE) || value < minimum || value > maximum) {
    fail("argument", c(
      "{.arg {arg}} is {describe(value)}.",
      i = paste0("Give one whole number of at least {minimum}", if (maximum < Inf) " and at most {maximum}", ".")
    ))
  }
  as.double(value)
}

check_flag <- function(value, arg) {
  if (!rlang::is_bool(value)) {
    fail("argument", c("{.arg {arg}} is {describe(value)}.", i = "Give TRUE or FALSE."))
  }
  value
}

# The whole vector of options, as in a function's default, means the first.
check_choice <- function(value, arg, options) {
  if (identical(value, options)) {
    return(options[1])
  }
  if (!rlang::is_string(value) || !value %in% options) {
    fail("argument", c("{.arg {arg}} is {describe(value)}.", i = "Choose among {.val {options}}."))
  }
  value
}

check_numbers <- function(value, arg, lower = -Inf, upper = Inf) {
  if (!is.numeric(value) || length(value) == 0 || anyNA(value) || any(value < lower | value > upper)) {
    fail("argument", c(
      "{.arg {arg}} is {describe(value)}.",
      i = paste0("Give numbers", if (is.finite(upper)) " between {lower} and {upper}", ".")
    ))
  }
  as.double(value)
}

check_number <- function(value, arg, lower, upper) {
  if (length(value) != 1) {
    fail("argument", c("{.arg {arg}} is {describe(value)}.", i = "Give one number between {lower} and {upper}."))
  }
  check_numbers(value, arg, lower, upper)
}

check_function <- function(value, arg) {
  if (!is.function(value)) {
    fail("argument", c("{.arg {arg}} is {describe(value)}.", i = "Give a function."))
  }
  value
}

# The first check of an exported function with dots: nothing is in them, and no column is named without its tilde.
check_no_dots <- function(...) {
  check_dots(...)
  check_bare_columns(parent.frame())
}

# `.allowed` are the arguments that a method takes through its dots, since other packages pass them to any method.
check_dots <- function(..., .allowed = NULL) {
  labels <- if (...length() > 0) rlang::names2(rlang::enquos(..., .ignore_empty = "all"))
  labels <- labels[!labels %in% .allowed]
  if (length(labels) > 0) {
    fail("argument", c(
      if (any(nzchar(labels))) "There is no argument {.arg {labels[nzchar(labels)]}}.",
      if (!all(nzchar(labels))) "There are too many unnamed arguments.",
      i = "Check the spelling, or leave it out; arguments after {.code ...} need their full names."
    ))
  }
}

check_limit <- function(size, limit, what, remedy) {
  if (size > limits[[limit]]) {
    fail("limit", c(
      "This needs {big_number(size)} {what}; the limit is {big_number(limits[[limit]])}.",
      i = "{remedy}"
    ))
  }
}

check_given <- function(is_missing, arg, example) {
  if (is_missing) {
    fail("argument", c("{.arg {arg}} is missing.", i = "Give {example}."))
  }
}

check_unused <- function(arguments, reason) {
  given <- names(Filter(Negate(is.null), arguments))
  if (length(given) > 0) {
    fail("argument", c("{.arg {given[1]}} has no meaning for {reason}.", i = "Leave it out."))
  }
}

need_package <- function(name) {
  if (!requireNamespace(name, quietly = TRUE)) {
    fail("package", c("This needs the package {.pkg {name}}.", i = "Install it with {.fn install.packages}."))
  }
}

# A table with the settings of as.data.frame(). data.frame() passes `stringsAsFactors` to every method.
as_asked <- function(table, rows, ...) {
  check_dots(..., .allowed = "stringsAsFactors")
  if (check_flag(list(...)[["stringsAsFactors"]] %||% FALSE, "stringsAsFactors")) {
    table[] <- lapply(table, function(column) if (is.character(column)) factor(column) else column)
  }
  if (!is.null(rows)) {
    if (length(rows) != nrow(table) || anyDuplicated(rows) || anyNA(rows)) {
      fail("argument", c("{.arg row.names} is {describe(rows)}.", i = "Give a different name for each row."))
    }
    rownames(table) <- rows
  }
  table
}
