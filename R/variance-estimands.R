# What to estimate. Each built-in statistic is a function of domain totals: of a variable, of the
# indicator of a level, or of the indicator of lying at or below a bound.

features <- c(value = 1L, equals = 2L, at_most = 3L)

# The reading of a target after imputation, with NA wherever it does not apply.
completed_target <- function(x, name) {
  target <- filled_target(x, name)
  target$values[target$rows] <- if (is_categorical(target)) as.integer(target$imputed) else target$imputed
  if (!all(target$applies)) {
    target$values[!target$applies] <- NA
  }
  target
}

uses_targets <- function(x, expression) {
  any(all.vars(expression) %in% target_names(x))
}

read_variables <- function(x, variables) {
  listed <- if (is.null(variables)) {
    list(expressions = rlang::syms(target_names(x)))
  } else {
    listed_variables(variables, "variables")
  }
  lapply(listed$expressions, function(expression) {
    name <- label_of(expression)
    if (!uses_targets(x, expression)) {
      reading <- read_column(evaluate(expression, x$data, listed$env, "variables"), name, "target")
    } else if (is.symbol(expression)) {
      reading <- completed_target(x, name)
    } else {
      refuse_derived(expression, "variables")
    }
    check_complete(
      reading, "Impute them first, or leave those rows out with `applies` or subset().",
      among = x$weights > 0 & (reading$applies %||% TRUE)
    )
    reading
  })
}

refuse_derived <- function(expression, arg) {
  fail("formula", c(
    "{.code {one_line(expression)}} in {.arg {arg}} depends on imputed values.",
    i = "Make it a column and impute that."
  ))
}

# Domains have `values` (a code for each row), `size`, and `keys`, a data frame with a row for each.
whole_sample <- function(x) {
  list(values = rep.int(1L, nrow(x$data)), size = 1L, keys = data.frame(row.names = 1L))
}

# A missing value of `by` makes a domain of its own.
read_domains <- function(x, by) {
  if (is.null(by)) {
    return(whole_sample(x))
  }
  listed <- listed_variables(by, "by")
  for (expression in Filter(function(e) uses_targets(x, e), listed$expressions)) {
    refuse_derived(expression, "by")
  }
  readings <- read_group_columns(listed$expressions, x$data, listed$env, "by")
  # As in survey::svyby(), the first variable varies fastest.
  domains <- cross_categories(rev(lapply(readings, function(reading) {
    reading$values[is.na(reading$values)] <- reading$size + 1L
    c(reading["name"], categories(reading$values, c(reading$levels, NA)))
  })))
  keys <- Map(function(reading, expression) {
    column <- evaluate(expression, x$data, listed$env, "by")[domains$first]
    labels <- reading$levels[reading$values[domains$first]]
    if (is.factor(column) || inherits(column, "haven_labelled")) {
      factor(labels, reading$levels)
    } else {
      replace(column, is.na(labels), NA)
    }
  }, readings, listed$expressions)
  names(keys) <- names_of(readings)
  list(values = domains$values, size = domains$size, keys = list2DF(keys))
}

# One row of `totals` and `keys` for each estimate. `size` is the weight of the rows that it covers.
new_estimands <- function(readings, domains, weights, statistic, points = NULL) {
  count <- width_of(readings) * domains$size * max(1, length(points))
  check_limit(count, "estimates", "estimates", "Ask for fewer variables, levels or domains.")
  totals <- do.call(rbind, lapply(seq_along(readings), function(variable) {
    cbind(variable = variable, variable_totals(readings[[variable]], domains, weights, statistic, points))
  }))
  totals <- totals[totals$size > 0, , drop = FALSE]
  keys <- cbind(variable = totals$label, domains$keys[totals$domain, , drop = FALSE])
  rownames(keys) <- NULL
  list(
    readings = readings, domains = domains, statistic = statistic, totals = totals, keys = keys,
    estimate = switch(statistic, total = totals$total, quantile = totals$at, totals$total / totals$size)
  )
}

variable_totals <- function(reading, domains, weights, statistic, points) {
  counts <- !is.na(reading$values) & weights > 0
  rows <- if (all(counts)) identity else function(values) values[counts]
  values <- rows(reading$values)
  domain <- rows(domains$values)
  weights <- rows(weights)
  total <- function(feature) sum_by(weights * feature, domain, domains$size)
  block <- function(label, feature, at, totals) {
    data.frame(
      label = label, feature = features[[feature]], at = as.double(at),
      domain = seq_len(domains$size), total = totals
    )
  }
  blocks <- if (is_categorical(reading)) {
    lapply(seq_len(reading$size), function(level) {
      block(paste0(reading$name, reading$levels[level]), "equals", level, total(values == level))
    })
  } else {
    list(block(reading$name, "value", 0, total(values)))
  }
  cbind(do.call(rbind, blocks), size = total(1))
}
