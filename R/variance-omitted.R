# Complete columns that predict who is missing, beyond what the imputer knew. The check for bias takes them into account,
# so it also notices classes that are too coarse and auxiliaries that were left out.

# So many rows of a larger file are screened, evenly spaced.
screened_rows <- 6000

# A text or a factor with more levels is an identifier or a cluster.
screened_levels <- 60

# For each of some `groups`, which have `terms` and the `parts` of a step: the readings of the columns that predict
# response there. The logarithm of the weights is among the columns.
response_predictors <- function(x, groups, clusters) {
  size <- length(x$weights)
  rows <- if (size > screened_rows) as.integer(seq(1, size, length.out = screened_rows))
  names <- setdiff(names(x$data), target_names(x))
  candidates <- lapply(c(.subset(x$data, names), list(x$weights)), screened_column, rows, size)
  last <- length(candidates)
  candidates[[last]]$values <- log_weights(candidates[[last]]$values)
  usable <- which(lengths(candidates) > 0)
  chosen <- run_core("response_predictors", size = (length(groups) - 1) * screened_rows, list(
    groups = lapply(groups, function(group) {
      list(terms = core_terms(group$terms), parts = lapply(group$parts, `[`, c("respondents", "recipients")))
    }),
    candidates = unname(candidates[usable]), size = size, rows = rows,
    clusters = if (is.null(rows) || is.null(clusters)) clusters else renumber(clusters[rows])
  ))
  lapply(chosen, function(places) {
    if (length(places) == 0) {
      return(list())
    }
    readings <- completed_readings(x, names[setdiff(usable[places], last)])
    weights <- if (last %in% usable[places]) list(name = "", values = log_weights(x$weights))
    Filter(Negate(is.null), c(readings, list(weights)))
  })
}

log_weights <- function(weights) {
  log(replace(weights, weights <= 0, 1))
}

# A column as Rust's `Candidate`, or NULL if it is of no use.
screened_column <- function(column, rows, size) {
  if (!is.atomic(column) || length(column) != size || is.complex(column) || inherits(column, "integer64")) {
    return(NULL)
  }
  values <- if (is.null(rows)) unclass(column) else .subset(column, rows)
  if (!is.character(values) && !inherits(column, c("factor", "haven_labelled"))) {
    return(list(values = as.double(values), levels = NULL))
  }
  levels <- unique(as.vector(values))
  if (length(levels) <= screened_levels) {
    list(values = as.double(match(values, levels[!is.na(levels)])), levels = length(levels))
  } else if (is.numeric(values) && !is.factor(column)) {
    list(values = as.double(values), levels = NULL)
  }
}
