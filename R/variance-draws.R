# The imputation variance where it has no closed form, from repeated draws.

# The covariance of the estimates over repeated draws of the imputed values.
draw_covariance <- function(x, question, steps, wanted, seed = new_seed()) {
  counts <- list(sampling = 0, nonresponse = 0, imputation = draw_count(steps, wanted))
  if (counts$imputation == 0) {
    return(matrix(0, nrow(question$keys), nrow(question$keys)))
  }
  plan <- new_plan(fractions = numeric(length(x$weights)))
  stats::cov(t(replicate_totals(x, question, plan, counts, seed)$imputed))
}

# The error that a limited number of draws may leave in a variance, as a share of it.
draw_tolerance <- 0.01

# The same for an analytic variance, which has these `sums` and is `rest` without the draws. Their number is first set
# as if they varied as much as the unseen values do. They are made again if they turn out to need twice as many.
imputation_covariance <- function(x, question, steps, sums, rest, seed = new_seed()) {
  effort <- sum(vapply(steps, balancing_effort, numeric(1)))
  count_for <- function(part) draw_count(steps, draws_wanted(effort, diagonal_of(part) / diag(rest)))
  count <- count_for(sums$recipients$removed + sums$recipients$kept)
  covariance <- draw_covariance(x, question, steps, count, seed)
  needed <- count_for(covariance)
  if (needed > 2 * count) draw_covariance(x, question, steps, needed, seed) else covariance
}

# There are 300 draws unless each takes much `effort`. Then there are as many as the tolerance needs, if the draws make
# these `shares` of the variances: n draws give their own variance with a relative error of about sqrt(2 / n).
draws_wanted <- function(effort, shares) {
  needed <- 2 * (max(0, shares, na.rm = TRUE) / draw_tolerance)^2
  min(300, ceiling(max(25, needed, 2e8 / effort)))
}

# For each possible donor, the cube method takes as many operations as the square of the balancing variables.
balancing_effort <- function(step) {
  if (!identical(step[["balances"]], "auxiliaries")) {
    return(0)
  }
  sum(vapply(step$parts, function(part) length(part$recipients) * part[["k"]], numeric(1))) * width_of(step$terms)^2
}
