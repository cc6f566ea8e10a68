# A request is a built-in statistic before it has seen a file.
#
# It has the `statistic`, the distinct `expressions` of its variables, their `envs`, the formula `by`, functions that
# read variables and domains, and `roles`: the variables that each argument lists. It uses some `columns`. From the
# `derived` among them it computes a variable or a domain, and of the `shaped` ones it needs the whole distribution.
# It `is_narrowed` if it is not linear in predictions. With `na_rm`, it leaves out the rows that still have a hole in
# one of its variables.

statistic_request <- function(x, variables, statistic, by, na_rm = FALSE) {
  read_groups <- domain_reader(by)
  if (is.null(statistic$model)) {
    own <- Map(listed_variables, statistic$formulas, names(statistic$formulas))
    listed <- c(list(variables = requested_variables(x, variables)), own)
  } else {
    named <- if (inherits(variables, "formula")) all.vars(variables)
    model <- statistic$model$read(variables, completed_file(x, columns = if (!"." %in% named) named))
    listed <- model$listed
    statistic <- replace(model$statistic, "name", statistic$name)
  }
  expressions <- lapply(listed, `[[`, "expressions")
  roles <- rep(names(listed), lengths(expressions))
  expressions <- do.call(c, unname(expressions))
  labels <- vapply(expressions, label_of, character(1))
  is_first <- !duplicated(labels)
  columns_of <- function(expressions) as.character(unlist(lapply(expressions, all.vars)))
  is_shaped <- statistic$depends_on_distribution
  shaped <- columns_of(expressions[if (is.logical(is_shaped)) is_shaped else roles %in% is_shaped])
  derived <- c(columns_of(Filter(Negate(is.symbol), expressions)), all.vars(by))
  reader <- function(expression, role) variable_reader(expression, x, listed[[role]]$env, listed[[role]]$arg)
  request <- list(
    statistic = statistic, expressions = expressions[is_first], roles = split(match(labels, unique(labels)), roles),
    readers = Map(reader, expressions[is_first], roles[is_first]), read_domains = read_groups,
    envs = lapply(listed, `[[`, "env")[roles[is_first]], by = by, by_columns = all.vars(by),
    columns = union(columns_of(expressions), derived), derived = derived, shaped = shaped, na_rm = na_rm
  )
  request$is_narrowed <- is_narrowed(x, request)
  if (request$is_narrowed) warn_narrowed(statistic_title(statistic$name))
  request
}

requested_variables <- function(x, formula) {
  if (is.null(formula)) {
    return(list(expressions = rlang::syms(default_variables(x)), arg = "variables"))
  }
  listed_variables(formula, "variables")
}

default_variables <- function(x) {
  names <- target_names(x) %||%
    unique(unlist(lapply(adjustments_of(x), function(adjustment) adjustment$target$name %||% adjustment$variable)))
  check_given(is.null(names), "variables", "a formula such as ~ income, for what to estimate")
  names
}

# An estimator is a function of a completed file, its weights, and the `rows` of the sample that it holds.
builtin_estimator <- function(request) {
  function(data, weights, rows = NULL, run = NULL) {
    readings <- lapply(request$readers, function(read) read(data, rows, !request$na_rm, run))
    domains <- covered_domains(request$read_domains(data), readings, request)
    new_estimands(readings, domains, weights, request$statistic, request$roles)
  }
}

# The `domains`, with NA in the rows that the request leaves out.
covered_domains <- function(domains, readings, request) {
  left_out <- if (request$statistic$is_joint) {
    which(incomplete_rows(readings))
  } else {
    unlist(lapply(readings, `[[`, "holes"))
  }
  if (length(left_out) > 0) domains$values[left_out] <- NA
  domains
}

# A function that reads a variable of a completed file, with NA wherever a target in it does not apply. A `run` of
# the pipe has its own rows to which each target `applies`. A replicate is not searched for missing codes and
# misspelt levels, of which the sample has warned.
#
# The reading says whether it `has_targets`, and names those that were `filled`. That of a plain target has its
# `reported` values. Unless it must be `complete`, it lists its `holes`.
variable_reader <- function(expression, x, env, arg = "variables") {
  name <- label_of(expression)
  targets <- lapply(intersect(all.vars(expression), target_names(x)), target_reading, x = x)
  filled <- Filter(function(target) length(filling_steps(x, target)) > 0, names_of(targets))
  sample_weights <- x$weights
  force(env)
  force(arg)
  # The reader travels to workers, and would take a copy of the whole result with it.
  rm(x)
  function(data, rows = NULL, complete = TRUE, run = NULL, is_replicate = FALSE) {
    own <- function(values) if (is.null(rows) || length(values) == 1) values else values[rows]
    applies <- TRUE
    for (target in targets) applies <- applies & own(run$applies[[target$name]] %||% target$applies)
    delayedAssign("counts", own(run$weights %||% sample_weights) != 0 & applies)
    reading <- if (is.symbol(expression) && length(targets) > 0) {
      c(recoded_as(targets[[1]], .subset2(data, name)), list(reported = targets[[1]]$values))
    } else if (is_replicate) {
      read_values(row_values(expression, data, env, arg), name, "target")
    } else {
      evaluate(expression, data, env, arg, if (!all(counts)) counts, in_role("target"))
    }
    reading <- with_holes_checked(reading, applies, counts, complete, is_replicate)
    if (!all(applies)) {
      reading$values[!applies] <- NA
    }
    c(reading, list(filled = filled, has_targets = length(targets) > 0))
  }
}

with_holes_checked <- function(reading, applies, counts, complete, is_replicate) {
  if (!complete) {
    return(c(reading, list(holes = which(is.na(reading$values) & applies))))
  }
  if (!is_replicate && !any(counts)) {
    fail("empty", c("{.var {reading$name}} applies to no row that has a weight.", i = "Check {.arg applies}."))
  }
  check_complete(reading, "Impute them first, or leave those rows out with `na.rm = TRUE`.", among = counts)
  reading
}
