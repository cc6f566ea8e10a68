# Questions that are answered again on each replicate's completed file.

# A built-in statistic of a variable or domain that is computed from a target. As in Rust's replicates, the totals
# behind it are replicated, and for a quantile the share of the weight below the sample's quantile.
derived_question <- function(whole, ask) {
  totals <- whole$totals
  is_quantile <- whole$statistic == "quantile"
  deviation <- function(data, weights, exact, run = NULL) {
    found <- ask(data, weights, run = run)
    place <- match_keys(whole$keys, found$keys)
    sums <- if (is_quantile) weights_below(found, place, totals$at) else found$totals$total[place]
    moved <- replace(sums, is.na(place), 0) - totals$total
    if (whole$statistic == "total") {
      return(moved)
    }
    ratio_deviations(moved, sizes_at(found, whole$keys, totals$variable) - totals$size, totals, exact)
  }
  c(whole, list(deviation = deviation))
}

weights_below <- function(found, place, bounds) {
  mapply(function(variable, domain, bound) {
    if (is.na(domain)) {
      return(0)
    }
    sum(found$weights[which(found$domains$values == domain & found$readings[[variable]]$values <= bound)])
  }, found$totals$variable[place], found$totals$domain[place], bounds)
}

# The weight that each of `keys` covers in a replicate, which may lack a level but still have its domain.
sizes_at <- function(found, keys, variables) {
  cells <- function(keys, variables) do.call(paste, c(list(variables), unname(as.list(keys[-1])), sep = "\r"))
  place <- match(cells(keys, variables), cells(found$keys, found$totals$variable))
  replace(found$totals$size[place], is.na(place), 0)
}

# A replicate may lack some of the keys.
function_question <- function(x, statistic, by) {
  ask <- function_asker(x, statistic, by)
  whole <- tryCatch(on_whole_sample(x, ask), error = function(error) {
    if (inherits(error, "svyimpute_error")) stop(error)
    fail("statistic", c(
      "{.arg statistic} fails on the completed file: {conditionMessage(error)}",
      i = "It is called as {.code statistic(data, weights)}."
    ))
  })
  if (!all(is.finite(whole$estimate))) {
    fail("statistic", c(
      "{.arg statistic} is not finite for {.val {estimate_labels(whole$keys)[!is.finite(whole$estimate)]}}.",
      i = "Check it on {.code completed(x)}, and in each domain."
    ))
  }
  check_limit(nrow(whole$keys), "estimates", "estimates", "Return fewer values.")
  deviation <- function(data, weights, exact, run = NULL) {
    at_keys(ask(data, weights, run = run), whole$keys, "estimate") - whole$estimate
  }
  list(
    keys = whole$keys, estimate = whole$estimate, statistic = "statistic", deviation = deviation,
    code = list(statistic, by)
  )
}

# The user's function does not see unit nonrespondents.
function_asker <- function(x, statistic, by) {
  groups <- if (!is.null(by)) listed_variables(by, "by")
  function(data, weights, rows = NULL, run = NULL) {
    if (!is.null(x$adjustment)) {
      responds <- (run$responds %||% x$adjustment$responds)[rows %||% TRUE] > 0
      data <- data[responds, , drop = FALSE]
      weights <- weights[responds]
    }
    apply_by_domain(statistic, data, weights, read_domains(data, groups))
  }
}
