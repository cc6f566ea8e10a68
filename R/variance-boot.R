#' Bootstrap standard errors that account for imputation
#'
#' @param x An imputation.
#' @param variables A one-sided formula, by default the targets.
#' @param statistic `"total"` or `"mean"`.
#' @param by A one-sided formula of domains.
#' @param ... Must be empty.
#' @param replicates The number of bootstrap replicates.
#' @param method `"auto"` or `"rao_wu"`.
#' @return An [estimate][svyimpute-estimate].
#' @export
boot_variance <- function(x, variables = NULL, statistic = "total", by = NULL, ...,
                          replicates = 500, method = "auto") {
  check_given(missing(x), "x", "an imputation")
  check_imputation(x)
  check_no_dots(...)
  statistic <- check_choice(statistic, "statistic", c("total", "mean"))
  check_choice(method, "method", c("auto", "rao_wu"))
  replicates <- check_count(replicates, "replicates", 2)
  check_limit(replicates, "replicates", "replicates", "A few thousand are plenty.")
  estimands <- new_estimands(read_variables(x, variables), read_domains(x, by), x$weights, statistic)
  plan <- replication_plan(x, replicates)
  steps <- steps_for(x, names_of(estimands$readings))
  counts <- replicate_counts(steps, plan, replicates)
  check_limit(
    sum(unlist(counts)) * nrow(estimands$keys), "replicate_cells", "replicated estimates",
    "Ask for fewer replicates or estimates."
  )
  replicated <- replicate_totals(x, estimands, plan, counts, new_seed())
  replicate_estimate(estimands, replicated, plan, counts)
}

# The smaller a part of the variance can be, the fewer replicates it needs.
replicate_counts <- function(steps, plan, replicates) {
  imputes <- any(vapply(steps, function(step) length(step$parts) > 0, logical(1)))
  fraction <- max(plan$fractions) * imputes
  share <- function(part) ceiling(min(replicates, max(25, replicates * part)))
  list(
    sampling = length(plan$scales),
    nonresponse = if (fraction > 0) share(2 * fraction) else 0,
    imputation = draw_count(steps, share(0.4 + fraction))
  )
}

# How often to repeat a random imputation: `wanted` times, but in a large file no more than 20
# million donor cells allow, and at least 25 times.
draw_count <- function(steps, wanted) {
  random <- Filter(function(step) step$is_random, steps)
  cells <- sum(unlist(lapply(random, function(step) {
    lapply(step$parts, function(part) length(part$recipients) * (part[["k"]] %||% 2))
  })))
  if (cells == 0) 0 else min(wanted, max(25, 2e7 %/% cells))
}
