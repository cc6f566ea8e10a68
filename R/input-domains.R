# Reading the domains of `by` and `domains`.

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
