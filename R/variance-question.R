# Reading what the user wants estimated.
#
# A question has `keys`, an `estimate` for each, and the name of its `statistic`. A built-in statistic has the
# `totals` of which it is a function. A question that Rust cannot replicate has `deviation(data, weights, exact, run)`,
# which compares a replicate's completed file with the sample's, and the user's `code` behind that. If its
# imputers depend on one another, it has the `calls` that each replicate runs again.

builtin_statistics <- c("total", "mean", "quantile", "cdf")

read_question <- function(x, variables, statistic, by, probs, at) {
  check_estimable(x)
  if (is.function(statistic)) {
    check_unused(list(variables = variables, probs = probs, at = at), "a function as `statistic`")
    return(c(function_question(x, statistic, by), list(calls = calls_to_rerun(x, NULL))))
  }
  statistic <- check_choice(statistic, "statistic", builtin_statistics)
  ask <- question_asker(x, variables, statistic, by, probs, at)
  uses <- question_columns(x, variables, by)
  calls <- calls_to_rerun(x, uses$all)
  is_derived <- length(filling_steps(x, uses$derived)) > 0
  if (!is.null(calls) || is_derived || any_step(filling_steps(x, uses$all), is_external)) {
    return(c(
      derived_question(on_whole_sample(x, ask), ask),
      list(columns = calls$columns %||% uses$all, calls = calls, code = list(variables, by))
    ))
  }
  question <- c(ask(completed_file(x), x$weights), list(columns = uses$all))
  if (length(multiple_steps(x)) > 0) {
    question$long <- on_whole_sample(x, ask)
    question[c("totals", "estimate")] <- question$long[c("totals", "estimate")]
  }
  question
}

# `all` the columns that a question uses, and those from which it has `derived` a variable or a domain.
question_columns <- function(x, variables, by) {
  listed <- asked_variables(x, variables)$expressions
  derived <- c(character(), unlist(lapply(Filter(Negate(is.symbol), listed), all.vars)), all.vars(by))
  list(all = union(unlist(lapply(listed, all.vars)), derived), derived = derived)
}

asked_variables <- function(x, formula) {
  if (is.null(formula)) {
    return(list(expressions = rlang::syms(default_variables(x))))
  }
  listed_variables(formula, "variables")
}

# The steps that filled a hole in one of these `columns`; NULL stands for all.
filling_steps <- function(x, columns) {
  Filter(function(step) length(step$parts) > 0, if (is.null(columns)) x$steps else steps_for(x, columns))
}

check_estimable <- function(x) {
  if (any_step(x$steps, goes_beyond_design)) {
    fail("invalid_variance", c(
      "External donors, unsampled units and known totals are outside the design.",
      i = "Use {.fn rubin_variance}."
    ))
  }
  all <- all_parts(x$steps)
  sizes <- part_sizes(all, "respondents")
  if (any(sizes == 0)) {
    fail("invalid_variance", c(
      "No respondent{in_classes(all, sizes == 0)} shows how far off the imputed values are.",
      i = "Impute without these classes."
    ))
  }
  exact <- sizes <= vapply(all$parts, function(part) part[["df"]] %||% 1, numeric(1)) + 1e-6
  if (any(exact)) {
    caution("no_residuals", c(
      "Too few respondents{in_classes(all, exact)} to measure the error of the imputed values.",
      i = "The variance leaves it out. Merge classes, or use fewer auxiliaries."
    ))
  }
}

# An asker is a function of a completed file, its weights, and the `rows` of the sample that it holds. A `run` of
# the pipe has its own rows to which each target `applies`.
question_asker <- function(x, variables, statistic, by, probs, at) {
  groups <- if (!is.null(by)) listed_variables(by, "by")
  points <- read_points(statistic, probs, at)
  listed <- asked_variables(x, variables)
  warn_narrowed(x, unlist(lapply(listed$expressions, all.vars)), statistic)
  function(data, weights, rows = NULL, run = NULL) {
    readings <- lapply(listed$expressions, read_variable, x, data, listed$env, rows, run = run)
    new_estimands(readings, read_domains(data, groups), weights, statistic, points)
  }
}

# The answer for the sample as it was imputed, with every donor of a fractional or multiple imputation.
on_whole_sample <- function(x, ask) {
  if (length(multiple_steps(x)) == 0) {
    return(ask(completed_file(x), x$weights))
  }
  long <- long_file(x)
  c(ask(long$data, x$weights[long$rows] * long$fractions, long$rows), list(rows = long$rows))
}

default_variables <- function(x) {
  names <- target_names(x) %||%
    unique(unlist(lapply(adjustments_of(x), function(adjustment) adjustment$target$name %||% adjustment$variable)))
  check_given(is.null(names), "variables", "a formula such as ~ income, for what to estimate")
  names
}

read_points <- function(statistic, probs, at) {
  unused <- list(probs = if (statistic != "quantile") probs, at = if (statistic != "cdf") at)
  check_unused(unused, paste0("statistic = \"", statistic, "\""))
  switch(statistic,
    quantile = check_numbers(probs %||% 0.5, "probs", 0, 1),
    cdf = check_numbers(unclass(at), "at")
  )
}

warn_narrowed <- function(x, names, statistic) {
  if (statistic %in% c("quantile", "cdf") && any_step(filling_steps(x, as.character(names)), gives_predictions)) {
    caution("narrowed", c(
      "Predicted values vary less than true ones, which biases this {statistic}.",
      i = "Impute with {.code residuals = \"balanced\"} or with a donor method."
    ))
  }
}

# A variable of a completed file, with NA wherever a target in it does not apply.
read_variable <- function(expression, x, data, env, rows = NULL, complete = TRUE, run = NULL) {
  name <- label_of(expression)
  targets <- lapply(intersect(all.vars(expression), target_names(x)), target_reading, x = x)
  own <- function(values) if (is.null(rows) || length(values) == 1) values else values[rows]
  applies <- own(Reduce(`&`, lapply(targets, function(target) run$applies[[target$name]] %||% target$applies), TRUE))
  counts <- own(run$weights %||% x$weights) != 0 & applies
  reading <- if (is.symbol(expression) && length(targets) > 0) {
    recoded_as(targets[[1]], .subset2(data, name))
  } else {
    evaluate(expression, data, env, "variables", if (!all(counts)) counts, in_role("target"))
  }
  if (complete) {
    check_counted(reading, counts)
  }
  if (!all(applies)) {
    reading$values[!applies] <- NA
  }
  reading
}

check_counted <- function(reading, counts) {
  if (!any(counts)) {
    fail("empty", c("{.var {reading$name}} applies to no row that has a weight.", i = "Check {.arg applies}."))
  }
  check_complete(reading, "Impute them first, or leave those rows out with `applies` or subset().", among = counts)
}

key_labels <- function(keys) {
  make.unique(do.call(paste, c(unname(as.list(keys)), sep = "\r")))
}

match_keys <- function(keys, among) {
  if (identical(keys, among)) seq_len(nrow(keys)) else match(key_labels(keys), key_labels(among))
}

# A field of `found` for each of `keys`. Where it has none, a total is zero and anything else unknown.
at_keys <- function(found, keys, field, is_total = FALSE) {
  place <- match_keys(keys, found$keys)
  replace(found[[field]][place], is.na(place) & is_total, 0)
}
