# Complete columns that predict who is missing, beyond what the imputer knew. The check for bias takes them into
# account, so it also notices classes that are too coarse and auxiliaries that were left out.

# A large file is screened on so many of its rows, evenly spaced.
screened_count <- function(size) {
  min(size, max(2500, size %/% 10))
}

# A text or a factor with more levels is an identifier or a cluster.
screened_levels <- 60

# For each of some `groups`, which have `terms` and the `parts` of a step: the readings of the columns that predict
# response there. The logarithm of the weights is among the columns.
response_predictors <- function(x, groups, clusters) {
  size <- length(x$weights)
  count <- screened_count(size)
  rows <- if (count < size) as.integer(seq.int(1, size, length.out = count))
  first <- utils::head(groups[[1]]$parts[[1]]$recipients, 40)
  names <- setdiff(names(x$data), target_names(x))
  candidates <- lapply(c(.subset(x$data, names), list(x$weights)), screened_column, rows, first, size)
  last <- length(candidates)
  candidates[[last]]$values <- log_weights(candidates[[last]]$values)
  usable <- which(lengths(candidates) > 0)
  chosen <- run_core("response_predictors", size = (length(groups) - 1) * count, list(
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

# A column as Rust's `Candidate`, or NULL if it is of no use. Most columns of a survey have holes, and are dismissed on
# the `first` few rows that count.
screened_column <- function(column, rows, first, size) {
  is_plain <- typeof(column) %in% c("double", "integer", "logical", "character") & length(column) == size
  if (!is_plain || anyNA(.subset(column, first))) {
    return(NULL)
  }
  values <- if (is.null(rows)) unclass(column) else .subset(column, rows)
  if (is.null(oldClass(column)) && !is.character(values)) {
    return(list(values = as.double(values), levels = NULL))
  }
  screened_categories(column, values)
}

# The same for text and for a column with a class, of which these are the `values`.
screened_categories <- function(column, values) {
  count <- nlevels(column)
  if (is.character(values) || inherits(column, "haven_labelled")) {
    levels <- unique(as.vector(values))
    count <- length(levels)
    if (count > screened_levels && is.numeric(values)) count <- 0
    if (count > 0 && count <= screened_levels) values <- match(values, levels[!is.na(levels)])
  }
  if (count <= screened_levels && !inherits(column, "integer64")) {
    list(values = as.double(values), levels = if (count > 0) count)
  }
}
