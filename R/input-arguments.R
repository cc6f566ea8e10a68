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

# The arguments that name columns, in any exported function.
column_arguments <- c(
  "weights", "variables", "variable", "by", "applies", "rules", "domains", "linear", "variance", "outcome", "response",
  "instruments", "flag", "donors", "id", "prob", "strata", "cluster", "size", "spread", "formula"
)

# lm() and dplyr take `weights = w` from the data. Here it is a value from the workspace, if there is one.
check_bare_columns <- function(frame = parent.frame()) {
  for (arg in column_arguments[column_arguments %in% names(frame)]) {
    given <- do.call(substitute, list(as.name(arg), frame))
    if (!rlang::is_missing(given) && is.language(given) && !is_operation(given, c("~", "function"))) {
      check_bare_column(arg, frame)
    }
  }
}

check_bare_column <- function(arg, frame) {
  given <- eval(as.call(list(rlang::enquo0, as.name(arg))), frame)
  expression <- rlang::quo_get_expr(given)
  if (rlang::is_missing(expression) || !is.language(expression)) {
    return(invisible())
  }
  # Other arguments are not computed early, so that they draw their random numbers in the same order.
  is_value <- function(name) exists(name, rlang::quo_get_env(given)) && !is.function(get(name, rlang::quo_get_env(given)))
  if (is.symbol(expression) || !all(vapply(all.vars(expression), is_value, logical(1)))) {
    value <- tryCatch(frame[[arg]], error = identity)
    takes_function <- arg == "response" || (arg == "variance" && !"data" %in% names(frame))
    if (inherits(value, "svyimpute_error")) {
      stop(value)
    }
    if (inherits(value, "error") || (is.function(value) && !takes_function)) {
      refuse_bare_column(arg, expression, if (!is.function(value)) conditionMessage(value))
    }
    if (is.symbol(expression) && is.numeric(value)) warn_shadowed_column(arg, as.character(expression), value, frame)
  }
}

refuse_bare_column <- function(arg, expression, reason) {
  written <- if (is.symbol(expression)) deparse(expression, backtick = TRUE) else one_line(expression)
  fail("argument", c(
    "{.arg {arg}} is {.code {written}}, which has no usable value outside the data.",
    x = if (!is.null(reason)) "{reason}",
    i = "Columns are named in a formula, as in {.code {arg} = ~ {written}}."
  ))
}

warn_shadowed_column <- function(arg, name, value, frame) {
  data <- if ("data" %in% names(frame) && !eval(quote(missing(data)), frame)) frame$data
  column <- if (is.data.frame(data)) .subset2(data, name)
  if (length(column) == length(value) && !isTRUE(all.equal(as.vector(column), as.vector(value)))) {
    caution("shadowed", c(
      "{.arg {arg}} is the {.var {name}} of your workspace, which differs from the column of that name.",
      i = "For the column, write {.code {arg} = ~ {name}}."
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
