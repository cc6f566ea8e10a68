# The grammar `targets ~ auxiliaries | classes`.

# Returns the expressions of the parts, without evaluating anything.
parse_formula <- function(formula, arg, has_targets, example, is_condition = FALSE) {
  if (!inherits(formula, "formula") || length(formula) != 2 + has_targets) {
    fail("formula", c(
      "{.arg {arg}} is {describe(formula)}.",
      i = "Give a {if (has_targets) 'two' else 'one'}-sided formula such as {.code {example}}."
    ))
  }
  right <- formula[[length(formula)]]
  grouped <- !is_condition && is_operation(right, "|")
  if (grouped && is_operation(right[[2]], "|")) {
    fail("formula", c(
      "{.arg {arg}} has more than one {.code |}.",
      i = "Join grouping variables with {.code +}."
    ))
  }
  list(
    targets = if (has_targets) summands(formula[[2]]),
    auxiliaries = if (grouped) right[[2]] else right,
    groups = if (grouped) summands(right[[3]], c("+", ":", "*")),
    env = environment(formula) %||% baseenv(),
    text = one_line(formula)
  )
}

is_operation <- function(expression, operators) {
  is.call(expression) && is.symbol(expression[[1]]) && as.character(expression[[1]]) %in% operators
}

summands <- function(expression, operators = "+") {
  if (is_operation(expression, c(operators, "("))) {
    parts <- lapply(as.list(expression)[-1], summands, operators)
    unique(unlist(parts, recursive = FALSE))
  } else {
    list(expression)
  }
}

label_of <- function(expression) {
  if (is.symbol(expression)) as.character(expression) else one_line(expression)
}

# The expressions of a plain list of variables such as `~ a + b`.
listed_variables <- function(formula, arg) {
  parsed <- parse_formula(formula, arg, FALSE, "~ a + b")
  if (!is.null(parsed$groups)) {
    fail("formula", c("{.arg {arg}} has a {.code |}.", i = "Join variables with {.code +}."))
  }
  list(expressions = summands(parsed$auxiliaries), env = parsed$env)
}

# The value of each of them in `data`, by its label.
listed_values <- function(formula, data, arg) {
  listed <- listed_variables(formula, arg)
  stats::setNames(lapply(listed$expressions, evaluate, data, listed$env, arg), vapply(listed$expressions, label_of, ""))
}

# The same as readings in this `role`, which must be complete `among` these rows.
read_listed <- function(formula, data, arg, role, remedy, among = TRUE) {
  values <- listed_values(formula, data, arg)
  readings <- unname(Map(read_column, values, names(values), role))
  lapply(readings, check_complete, remedy, among)
  readings
}

column_of <- function(data, name, arg) {
  place <- which(names(data) == name)
  if (length(place) > 1) {
    fail("column", c("{length(place)} columns are named {.var {name}}.", i = "Rename all but one."))
  }
  if (length(place) == 0) {
    similar <- names(data)[utils::adist(name, names(data), ignore.case = TRUE) <= 1]
    fail("column", c(
      "{.arg {arg}} names {.var {name}}, which is not a column of the data.",
      i = if (length(similar) > 0) "Did you mean {.var {similar[1]}}?" else "Check the spelling.",
      i = if (length(data) == 1) "The data has one column, {.var {names(data)}}. Was it read with the right separator?"
    ))
  }
  .subset2(data, place)
}

# One value for each row. As in lm(), a name that is no column is looked up around the formula.
evaluate <- function(expression, data, env, arg) {
  if (is.symbol(expression)) {
    name <- as.character(expression)
    outside <- if (!name %in% names(data)) get0(name, env)
    usable <- is.atomic(outside) && !is.null(outside) && NROW(outside) == nrow(data)
    return(if (usable) outside else column_of(data, name, arg))
  }
  columns <- lapply(.subset(data, names(data) %in% all.vars(expression)), without_missing_codes)
  value <- tryCatch(eval(expression, columns, env), error = function(error) {
    fail("formula", c(
      "{.code {one_line(expression)}} in {.arg {arg}} cannot be computed.",
      x = "{conditionMessage(error)}",
      i = "Check its columns and functions."
    ))
  })
  if (NROW(value) != nrow(data)) {
    fail("length", c(
      "{.code {one_line(expression)}} in {.arg {arg}} gives {counted(NROW(value), 'value')}.",
      i = "It needs one for each of the {big_number(nrow(data))} rows."
    ))
  }
  value
}

# The values that a column name or a one-sided formula stands for. A number holds for every row.
named_column <- function(value, data, arg) {
  if (rlang::is_string(value)) {
    return(column_of(data, value, arg))
  }
  env <- parse_formula(value, arg, FALSE, "~ column", is_condition = TRUE)$env
  if (is.numeric(value[[2]])) rep(value[[2]], nrow(data)) else evaluate(value[[2]], data, env, arg)
}

# Inside an expression, a labelled column is its plain codes.
without_missing_codes <- function(column) {
  if (!inherits(column, "haven_labelled")) {
    return(column)
  }
  replace(as.vector(unclass(column)), is.na(unlabel(column)), NA)
}

read_targets <- function(parsed, data) {
  lapply(parsed$targets, function(target) {
    if (!is.symbol(target)) {
      fail("formula", c(
        "The target {.code {one_line(target)}} is not a column name.",
        i = "Store it as a column first."
      ))
    }
    name <- as.character(target)
    read_column(column_of(data, name, "formula"), name, "target")
  })
}

read_group_columns <- function(expressions, data, env, arg) {
  lapply(expressions, function(expression) {
    reading <- read_column(evaluate(expression, data, env, arg), label_of(expression), "group")
    warn_lookalikes(reading)
    reading
  })
}

# The classes or strata of a formula, cross-classified. Without any there is one, of all rows.
read_groups <- function(parsed, data) {
  if (is.null(parsed$groups)) {
    return(categories(rep.int(1L, nrow(data)), "all"))
  }
  cross_categories(read_group_columns(parsed$groups, data, parsed$env, "formula"))
}

frame_remedy <- "A sampling frame must be complete: fill these rows or drop them."

# Strata or clusters, to one of which every row must belong.
read_partition <- function(formula, data, arg, remedy = frame_remedy) {
  listed <- listed_variables(formula, arg)
  groups <- cross_categories(read_group_columns(listed$expressions, data, listed$env, arg))
  check_complete(groups, remedy)
  groups
}

warn_lookalikes <- function(reading) {
  if (!any(grepl("[^0-9.]", reading$levels, useBytes = TRUE))) {
    return(invisible())
  }
  levels <- reading$levels[tabulate(reading$values, reading$size) > 0]
  plain <- tolower(gsub("[[:space:]\u00a0]+", "", levels))
  if (anyDuplicated(plain)) {
    caution("lookalike", c(
      paste(
        "{.var {reading$name}} has values that differ only in spaces or case:",
        "{.val {levels[plain == plain[anyDuplicated(plain)]]}}."
      ),
      i = "They are kept apart. Recode them if they mean the same."
    ))
  }
}

# Rows where a one-sided condition holds; NULL stands for all. It never holds in `excluded` rows.
read_condition <- function(formula, data, arg, excluded = NULL) {
  if (is.null(formula)) {
    return(if (any(excluded)) !excluded)
  }
  env <- parse_formula(formula, arg, FALSE, "~ age >= 20", is_condition = TRUE)$env
  holds <- evaluate(formula[[2]], data, env, arg)
  if (!is.logical(holds)) {
    fail("argument", c(
      "{.arg {arg}} gives values {describe(holds)}.",
      i = "Give a condition such as {.code ~ age >= 20}."
    ))
  }
  holds[excluded] <- FALSE
  if (anyNA(holds)) {
    fail("missing", c(
      "{.arg {arg}} is NA in {rows_named(which(is.na(holds)))}.",
      i = "Impute its variables first, or decide those rows with {.code %in%} or {.code is.na()}."
    ))
  }
  as.vector(holds)
}
