# Domains of estimation.

# Domains have `values` (a code for each row), `size`, and `keys`, a data frame with a row for each.
# A missing value makes a domain of its own.
read_domains <- function(data, groups) {
  if (is.null(groups)) {
    return(list(values = rep.int(1L, nrow(data)), size = 1L, keys = data.frame(row.names = 1L)))
  }
  readings <- read_group_columns(groups$expressions, data, groups$env, groups$arg)
  # As in survey::svyby(), the first variable varies fastest.
  domains <- cross_categories(rev(lapply(readings, with_missing_level)))
  check_limit(domains$size, "estimates", "domains", "Ask for fewer domains.")
  keys <- Map(function(reading, expression) {
    column <- row_values(expression, data, groups$env, groups$arg)[domains$first]
    # Keys are pasted into names, which some classes do not allow.
    if (inherits(try(as.character(column), silent = TRUE), "try-error")) column <- plain_values(column, reading$name)
    labels <- reading$levels[reading$values[domains$first]]
    if (is.factor(column) || inherits(column, "haven_labelled")) {
      factor(labels, reading$levels)
    } else if (anyNA(labels)) {
      replace(column, is.na(labels), NA)
    } else {
      column
    }
  }, readings, groups$expressions)
  names(keys) <- names_of(readings)
  list(values = domains$values, size = domains$size, keys = list2DF(keys))
}

domain_keys <- function(labels, domains, domain) {
  list2DF(c(list(variable = labels), lapply(domains$keys, `[`, domain)))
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
