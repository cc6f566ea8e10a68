# Reading what the user wants estimated.
#
# A question has `keys`, an `estimate` for each, and the name of its `statistic`. One that is a
# function of totals has `totals`. Any other has `compute(data, weights)`.

read_question <- function(x, variables, statistic, by, probs, at) {
  groups <- if (!is.null(by)) listed_variables(by, "by")
  if (is.function(statistic)) {
    check_unused(list(variables = variables, probs = probs, at = at), "a function as `statistic`")
    return(file_question(x, "statistic", function(data, weights) {
      rows <- if (!is.null(x$adjustment)) which(x$adjustment$responds > 0)
      if (!is.null(rows)) data <- data[rows, , drop = FALSE]
      apply_by_domain(statistic, data, weights[rows %||% TRUE], read_domains(data, groups))
    }))
  }
  statistic <- check_choice(statistic, "statistic", c("total", "mean", "quantile", "cdf"))
  points <- read_points(statistic, probs, at)
  listed <- if (is.null(variables)) {
    list(expressions = rlang::syms(default_variables(x)))
  } else {
    listed_variables(variables, "variables")
  }
  warn_narrowed(x, unlist(lapply(listed$expressions, all.vars)), statistic)
  ask <- function(data, weights) {
    readings <- lapply(listed$expressions, read_variable, x, data, listed$env)
    new_estimands(readings, read_domains(data, groups), weights, statistic, points)
  }
  derived <- c(Filter(Negate(is.symbol), listed$expressions), groups$expressions)
  if (any(unlist(lapply(derived, all.vars)) %in% target_names(x))) {
    return(file_question(x, statistic, ask))
  }
  ask(completed_file(x), x$weights)
}

default_variables <- function(x) {
  names <- target_names(x) %||% x$adjustment$target$name %||% x$adjustment$variable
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
  narrows <- function(step) identical(step$residuals, "none") && length(step$parts) > 0
  if (statistic %in% c("quantile", "cdf") && any(vapply(steps_for(x, names), narrows, logical(1)))) {
    caution("narrowed", c(
      "Predicted values vary less than true ones, which biases this {statistic}.",
      i = "Impute with {.code residuals = \"balanced\"} or with a donor method."
    ))
  }
}

# A variable of a completed file, with NA wherever a target in it does not apply.
read_variable <- function(expression, x, data, env, complete = TRUE) {
  name <- label_of(expression)
  targets <- lapply(intersect(all.vars(expression), target_names(x)), target_reading, x = x)
  reading <- if (is.symbol(expression) && length(targets) > 0) {
    recoded_as(targets[[1]], .subset2(data, name))
  } else {
    read_column(evaluate(expression, data, env, "variables"), name, "target")
  }
  applies <- Reduce(`&`, lapply(targets, `[[`, "applies"), TRUE)
  check_complete(
    reading, "Impute them first, or leave those rows out with `applies` or subset().",
    among = x$weights != 0 & applies & complete
  )
  if (!all(applies)) {
    reading$values[!applies] <- NA
  }
  reading
}

# A completed column, read as numbers or as categories as it was before imputation.
recoded_as <- function(target, column) {
  if (!is_categorical(target)) {
    return(list(name = target$name, values = as.double(unclass(without_missing_codes(column)))))
  }
  found <- read_column(column, target$name, "group")
  replace(target, "values", list(match(found$levels, target$levels)[found$values]))
}

# Domains have `values` (a code for each row), `size`, and `keys`, a data frame with a row for each.
# A missing value makes a domain of its own.
read_domains <- function(data, groups) {
  if (is.null(groups)) {
    return(list(values = rep.int(1L, nrow(data)), size = 1L, keys = data.frame(row.names = 1L)))
  }
  readings <- read_group_columns(groups$expressions, data, groups$env, "by")
  # As in survey::svyby(), the first variable varies fastest.
  domains <- cross_categories(rev(lapply(readings, function(reading) {
    reading$values[is.na(reading$values)] <- reading$size + 1L
    c(reading["name"], categories(reading$values, c(reading$levels, NA)))
  })))
  check_limit(domains$size, "estimates", "domains", "Ask for fewer domains.")
  keys <- Map(function(reading, expression) {
    column <- evaluate(expression, data, groups$env, "by")[domains$first]
    labels <- reading$levels[reading$values[domains$first]]
    if (is.factor(column) || inherits(column, "haven_labelled")) {
      factor(labels, reading$levels)
    } else {
      replace(column, is.na(labels), NA)
    }
  }, readings, groups$expressions)
  names(keys) <- names_of(readings)
  list(values = domains$values, size = domains$size, keys = list2DF(keys))
}

domain_keys <- function(labels, domains, domain) {
  list2DF(c(list(variable = labels), lapply(domains$keys, `[`, domain)))
}

# `answer(data, weights)` gives `keys` and an `estimate` for each. A replicate may lack some keys.
file_question <- function(x, statistic, answer) {
  whole <- tryCatch(answer(completed_file(x), x$weights), error = function(error) {
    if (inherits(error, "svyimpute_error")) stop(error)
    fail("statistic", c(
      "{.arg statistic} fails on the completed file: {conditionMessage(error)}",
      i = "It is called as {.code statistic(data, weights)}."
    ))
  })
  identify <- function(keys) make.unique(do.call(paste, c(unname(as.list(keys)), sep = "\r")))
  wanted <- identify(whole$keys)
  if (!all(is.finite(whole$estimate))) {
    fail("statistic", c(
      "{.arg statistic} is not finite for {.val {estimate_labels(whole$keys)[!is.finite(whole$estimate)]}}.",
      i = "Check it on {.code completed(x)}, and in each domain."
    ))
  }
  check_limit(length(wanted), "estimates", "estimates", "Return fewer values.")
  compute <- function(data, weights) {
    found <- answer(data, weights)
    place <- if (identical(found$keys, whole$keys)) seq_along(wanted) else match(wanted, identify(found$keys))
    replace(found$estimate[place], is.na(place) & statistic == "total", 0)
  }
  list(keys = whole$keys, estimate = whole$estimate, statistic = statistic, compute = compute)
}

apply_by_domain <- function(statistic, data, weights, domains) {
  rows <- split_by(seq_along(weights), domains$values, domains$size)
  present <- which(vapply(rows, function(own) any(weights[own] != 0), logical(1)))
  results <- lapply(rows[present], function(own) {
    result <- statistic(if (domains$size == 1) data else data[own, , drop = FALSE], weights[own])
    if (length(result) == 0 || !(is.numeric(result) || is.logical(result))) {
      fail("statistic", c("{.arg statistic} returned {describe(result)}.", i = "Return named numbers."))
    }
    labels <- rlang::names2(result)
    unnamed <- if (length(result) == 1) "statistic" else paste0("statistic", seq_along(result))
    stats::setNames(as.double(result), ifelse(nzchar(labels), labels, unnamed))
  })
  estimate <- unlist(results)
  keys <- domain_keys(names(estimate), domains, rep(present, lengths(results)))
  list(keys = keys, estimate = unname(estimate))
}
