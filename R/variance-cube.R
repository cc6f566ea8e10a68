#' Variance of a total under stratified balanced sampling
#'
#' Only the part of a variable that the strata and the auxiliaries do not explain varies between
#' balanced samples.
#'
#' @details
#' Both types are weighted sums of the squared residuals of \eqn{y_k / \pi_k} on
#' \eqn{x_k / \pi_k} and the strata. With \eqn{H} strata and \eqn{q} auxiliaries, the approximation
#' (Hasler 2015, equation 2.8) sums over the population with weights
#' \eqn{\pi_k (1 - \pi_k) N / (N - H - q)}, and the estimator (equation 2.9) over the sample with
#' weights \eqn{(1 - \pi_k) n / (n - H - q)}. The printed regression coefficient lacks one division
#' by \eqn{\pi_k}, which is restored here. Units with probability 0 or 1 do not count.
#'
#' Where a stratum's size is random, because its probabilities do not sum to a whole number, the
#' variance of that rounding is added.
#'
#' If no degree of freedom is left, or most strata have fewer than two sampled units, the
#' estimator merges neighbouring strata, in the order of their levels, and warns. The result then
#' tends to be too large.
#'
#' @section The landing:
#' Both formulas take the sample as exactly balanced. The last few units, which the landing selects, leave an
#' imbalance \eqn{\hat X - X}. If an auxiliary is skewed and explains a variable well, that imbalance can cause
#' nearly all of the error. So by default the estimator adds \eqn{(\hat B'(\hat X - X))^2}, the squared error that
#' this sample's imbalance explains. The sum tends to be too large where a few units with extreme
#' \eqn{x_k / \pi_k} make \eqn{\hat B} unstable. It is too small in a sample that misses a few large units which
#' the auxiliaries do not explain, so give such units a probability of one.
#'
#' If you name a `type`, you get the published formula, without the landing unless you ask for it. The estimator
#' then warns if the landing is more than a fifth of the variance; `landing = FALSE` silences that. The
#' approximation never has the landing and can be far too small. To plan with it, run [simulate_survey()] with
#' [sample_cube()].
#'
#' @param x A result of [stratified_cube()].
#' @param variables A one-sided formula. A factor gives one total for each level.
#' @param type `"estimator"` needs the variables in the sampled rows only. `"approximation"` needs
#'   them for the whole population and serves to plan a survey.
#' @param landing For the estimator: whether to add the variance of the landing. `NULL` adds it unless you name
#'   the `type`.
#' @return An [estimate][svyimpute-estimate] of the totals.
#' @inherit stratified_cube references
#' @examples
#' data(api, package = "survey")
#' s <- stratified_cube(apipop, ~ api99 + meals | stype, prob = 0.05)
#' cube_variance(s, ~api00)
#' cube_variance(s, ~api00, type = "approximation")
#' @export
cube_variance <- function(x, variables, type = c("estimator", "approximation"), landing = NULL) {
  check_sample(x)
  check_given(missing(variables), "variables", "a formula such as ~ y")
  check_bare_columns()
  is_named <- rlang::is_string(type)
  type <- check_choice(type, "type", c("estimator", "approximation"))
  adds_landing <- check_flag(landing %||% !is_named, "landing")
  check_unused(list(landing = if (adds_landing && type != "estimator") TRUE), "the approximation")
  used <- if (type == "estimator") seq_along(x$prob) %in% x$rows else x$prob > 0
  remedy <- "Fill them in, or impute them on as_svydesign(x)."
  readings <- read_listed(variables, x$data, "variables", "target", remedy, among = used)
  check_limit(width_of(readings), "estimates", "estimates", "Ask for fewer variables.")
  rows <- which(used & x$prob < 1)
  parts <- cube_residuals(expanded_matrix(readings, rows, x$prob), cube_layout(x, rows, type == "estimator"))
  estimate <- term_totals(readings, x$rows, 1 / x$prob[x$rows])
  if (is_named && is.null(landing)) warn_landing(parts, names(estimate))
  new_estimate(
    keys = data.frame(variable = names(estimate)), estimate = estimate,
    covariance = crossprod(rbind(parts$residuals, if (adds_landing) parts$landing)),
    df = if (type == "estimator") parts$df else Inf,
    statistic = "total", method = paste("residual", type, "for balanced samples")
  )
}

# With a fifth of the variance left out, a 95% interval covers 92%.
warn_landing <- function(parts, variables) {
  if (is.null(parts$landing)) {
    return(invisible())
  }
  shares <- drop(parts$landing^2) / colSums(rbind(parts$residuals, parts$landing)^2)
  large <- which(shares > 0.2)
  if (length(large) > 0) {
    caution("landing", c(
      "The estimator leaves out the landing, which is up to {round(100 * max(shares[large]))}% of the variance.",
      x = "The standard error is too small for {first_few(variables[large])}.",
      i = "Set {.code landing = TRUE} to add it, or {.code landing = FALSE} for the published formula."
    ))
  }
}

# `residuals` of the expanded values `y`, whose cross-product is the covariance matrix under exact balance, and their
# degrees of freedom. For a sample, `landing` is one more row: the error that its imbalance explains.
cube_residuals <- function(y, layout) {
  if (all(layout$sizes == 0)) {
    return(list(residuals = y, df = Inf))
  }
  z <- layout$z
  is_sample <- layout$is_sample
  weights <- (1 - layout$prob) * if (is_sample) 1 else layout$prob
  stratum <- layout$stratum
  within <- within_strata(y, z, renumber(stratum), weights)
  singles <- sum(tabulate(stratum) == 1)
  if (is_sample && (within$df < 1 || singles > length(unique(stratum)) / 2)) {
    within <- collapsed_strata(y, z, stratum, weights)
    between <- NULL
  } else {
    between <- size_rounding(within, sort(unique(stratum)), layout$sizes, is_sample)
  }
  scale <- sqrt(length(stratum) / max(within$df, 1))
  fit <- qr(rbind(scale * within$z, between$z))
  y <- rbind(scale * within$y, between$y)
  slopes <- if (!is.null(layout$imbalance)) qr.coef(fit, y)
  landing <- if (!is.null(slopes)) layout$imbalance %*% replace(slopes, is.na(slopes), 0)
  list(residuals = qr.resid(fit, y), landing = landing, df = within$df)
}

# Centring within strata takes the place of one regression column for each.
within_strata <- function(y, z, group, weights) {
  means <- function(values) rowsum(weights * values, group) / drop(rowsum(weights, group))
  centres <- list(y = means(y), z = means(z))
  deviations <- without_rounding(z - centres$z[group, , drop = FALSE], z)
  z <- sqrt(weights) * deviations
  list(
    y = sqrt(weights) * (y - centres$y[group, , drop = FALSE]), z = z, centres = centres,
    df = length(group) - nrow(centres$y) - if (length(z) > 0) qr(z)$rank else 0
  )
}

# Merges neighbouring strata into groups of at least two units, then four, and so on.
collapsed_strata <- function(y, z, stratum, weights) {
  counts <- tabulate(renumber(stratum))
  for (size in 2^seq_len(ceiling(log2(max(2, length(stratum)))))) {
    # A stratum starts a new group once the units since the last start have reached `size`.
    filled <- Reduce(function(held, n) if (held >= size) n else held + n, counts, accumulate = TRUE)
    group <- pmin(cumsum(filled == counts), max(1, sum(filled >= size)))
    within <- within_strata(y, z, group[renumber(stratum)], weights)
    if (within$df >= 1) {
      caution("collapsed", c(
        "Too few units for {length(counts)} strata: they were merged into {max(group)} group{?s}.",
        i = "The variance tends to be too large. Order the strata so that neighbours are alike."
      ))
      return(within)
    }
  }
  fail("degrees_of_freedom", c(
    "{counted(length(stratum), 'unit')} drawn at random cannot support {ncol(z)} auxiliar{?y/ies}.",
    i = "Draw a larger sample, or use {.code type = \"approximation\"}."
  ))
}

# Rounding a stratum up, with probability p, adds one unit near the stratum's mean. The overall
# size is fixed, so the means are centred.
size_rounding <- function(within, present, sizes, is_sample) {
  p <- sizes %% 1
  weights <- p * (1 - p) * (pmin(p, 1 - p) > 1e-7)
  # A stratum of expected size below one is seen only with that probability.
  weights <- (weights / if (is_sample) pmin(sizes, 1) else 1)[present]
  rounded <- sum(weights > 0)
  if (rounded == 0) {
    return(NULL)
  }
  # If the overall size is not whole either, one more rounding is left to chance.
  overall <- sum(p) %% 1
  lapply(within$centres, function(means) {
    centre <- colSums(weights * means) / sum(weights)
    deviations <- without_rounding(sweep(means, 2, centre), means)
    rbind(
      sqrt(weights * rounded / max(rounded - 1, 1)) * deviations,
      sqrt(overall * (1 - overall)) * centre * (min(overall, 1 - overall) > 1e-7)
    )
  })
}
