# The built-in statistics as functions of domain totals: of a variable, of the indicator of a level,
# or of the indicator of lying at or below a bound.

features <- c(value = 1L, equals = 2L, at_most = 3L, one = 4L)

# A question with a row of `totals` for each estimate. `size` is the weight of the rows it covers.
new_estimands <- function(readings, domains, weights, statistic, points = NULL) {
  count <- width_of(readings) * domains$size * max(1, length(points))
  check_limit(count, "estimates", "estimates", "Ask for fewer variables, levels or domains.")
  blocks <- unlist(recursive = FALSE, lapply(seq_along(readings), function(variable) {
    observations <- observations_of(readings[[variable]], domains, weights)
    size <- sum_by(observations$weights, observations$domain, domains$size)
    lapply(feature_blocks(readings[[variable]], observations, statistic, points), function(block) {
      block <- c(block, list(variable = variable, domain = seq_along(size), size = size))
      lapply(block, function(column) rep_len(column, length(size))[size > 0])
    })
  }))
  totals <- list2DF(do.call(Map, c(list(f = c), blocks)))
  list(
    readings = readings, domains = domains, weights = weights, statistic = statistic, totals = totals,
    keys = domain_keys(totals$label, domains, totals$domain),
    estimate = switch(statistic, total = totals$total, quantile = totals$at, totals$total / totals$size)
  )
}

observations_of <- function(reading, domains, weights) {
  counts <- !is.na(reading$values) & weights != 0
  rows <- if (all(counts)) identity else function(values) values[counts]
  list(
    values = rows(reading$values), weights = rows(weights), domain = rows(domains$values),
    domains = domains$size
  )
}

# For each level or point: a label, a feature, its bound `at`, and its total in each domain.
feature_blocks <- function(reading, observations, statistic, points) {
  block <- function(suffix, feature, at, values, probability = NA) {
    list(
      label = paste0(reading$name, suffix), feature = features[[feature]], at = as.double(at),
      total = sum_by(observations$weights * values, observations$domain, observations$domains),
      probability = probability
    )
  }
  values <- observations$values
  if (is.null(points) && !is_categorical(reading)) {
    return(list(block("", "value", 0, values)))
  }
  if (is.null(points)) {
    return(Map(function(level, code) block(level, "equals", code, values == code),
      reading$levels, seq_len(reading$size),
      USE.NAMES = FALSE
    ))
  }
  if (is_categorical(reading)) {
    fail("type", c(
      "{.var {reading$name}} is categorical and has no {statistic}.",
      i = "Use {.code statistic = \"mean\"} for its proportions."
    ))
  }
  quantiles <- if (statistic == "quantile") quantile_functions(observations)
  lapply(points, function(point) {
    if (statistic == "cdf") {
      return(block(paste0(" <= ", point), "at_most", point, values <= point))
    }
    at <- vapply(quantiles, function(quantile) quantile(point), numeric(1))
    block(paste0(".", point), "at_most", at, values <= at[observations$domain], point)
  })
}

feature_values <- function(values, feature, at) {
  switch(names(features)[feature], value = values, equals = values == at, at_most = values <= at)
}

# The `rows` of the sample that one estimate covers, their `weights`, and their weighted `values`, which are centred
# unless the estimate is a total. `covered` also holds the domain's rows of weight zero.
estimand_rows <- function(question, index) {
  question <- question$long %||% question
  total <- lapply(centred_totals(question), `[`, index)
  values <- question$readings[[total$variable]]$values
  covered <- which(question$domains$values == total$domain & !is.na(values))
  counted <- covered[question$weights[covered] != 0]
  weights <- question$weights[counted]
  values <- weights * (feature_values(values[counted], total$feature, total$at) - total$centre)
  if (is.null(question$rows)) {
    return(list(rows = counted, covered = covered, weights = weights, values = values))
  }
  # A fractional imputation repeats a row for each donor.
  sums <- rowsum(cbind(weights, values), question$rows[counted], reorder = FALSE)
  list(
    rows = unique(question$rows[counted]), covered = unique(question$rows[covered]),
    weights = sums[, 1], values = sums[, 2]
  )
}

# Results of `estimand_rows()` as columns whose totals under the `design` are the sums of their values.
estimand_columns <- function(estimands, design) {
  column <- function(own) replace(numeric(length(design$prob)), own$rows, own$values * design$prob[own$rows])
  do.call(cbind, lapply(estimands, column))
}

# For each domain, the inverse of its weighted distribution function.
quantile_functions <- function(observations) {
  sorted <- order(observations$values)
  lapply(split_by(sorted, observations$domain[sorted], observations$domains), function(rows) {
    values <- observations$values[rows]
    shares <- cummax(cumsum(observations$weights[rows]) / sum(observations$weights[rows]))
    function(p) values[min(sum(shares < p - 1e-12) + 1, max(1, length(rows)))]
  })
}

# What turns a change in the share below a quantile into a change in the quantile: the slope of the
# quantile function across the share's confidence interval (Woodruff 1952). One for other statistics.
woodruff_slopes <- function(question, standard_errors, df) {
  slopes <- rep(1, length(standard_errors))
  question <- question$long %||% question
  totals <- question$totals
  for (variable in unique(totals$variable[question$statistic == "quantile"])) {
    reading <- question$readings[[variable]]
    quantiles <- quantile_functions(observations_of(reading, question$domains, question$weights))
    own <- which(totals$variable == variable)
    slopes[own] <- vapply(own, function(row) {
      # Survey centres on the share at the estimate, which a heap of ties can put far off.
      centre <- min(totals$total[row] / totals$size[row], totals$probability[row] + standard_errors[row])
      ends <- centre + stats::qt(c(0.025, 0.975), df) * standard_errors[row]
      ends <- pmin(pmax(ends, 0), 1)
      quantile <- quantiles[[totals$domain[row]]]
      if (ends[2] > ends[1]) (quantile(ends[1]) - quantile(ends[2])) / (ends[2] - ends[1]) else 0
    }, numeric(1))
  }
  slopes
}
