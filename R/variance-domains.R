# Estimates by domain.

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
