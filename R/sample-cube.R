#' Stratified balanced sampling
#'
#' Draws a sample that respects the inclusion probabilities and the stratum sizes, and whose
#' Horvitz-Thompson estimates of the auxiliaries' totals are as close as possible to the true
#' ones. The time grows with the number of units, whatever the number of strata.
#'
#' @details
#' The aim is \eqn{\sum_s x_k / \pi_k = \sum_U x_k}, which needs the auxiliaries for the whole frame. Estimates
#' are unbiased under any model; balancing lowers their variance as far as a variable is linear in the auxiliaries.
#'
#' This is Algorithm 2.2 of Hasler (2015): a flight phase of the cube method within each stratum,
#' flight phases over merged strata, and a landing that gives up the auxiliaries from last to
#' first. Put the most important auxiliary first.
#'
#' A stratum whose probabilities sum to a whole number gets exactly that many units. Any other
#' gets the floor or the ceiling, and so does the whole sample. The thesis (section 2.5) rounds
#' the sizes first and then adjusts the probabilities. Here a filler unit completes each such
#' stratum and takes part in the balancing, which meets the same constraints and needs no
#' adjustment.
#'
#' @param data The sampling frame, a data frame with one row for each unit of the population.
#' @param formula `~ auxiliaries | strata`. Auxiliaries are terms as in [lm()]. Strata are optional.
#' @param prob The inclusion probabilities: a one-sided formula, a column name, a numeric vector,
#'   or one number for all units.
#' @param x A result of `stratified_cube()`.
#' @return A balanced sample, for [balance()], [cube_variance()], [as_svydesign()], `summary()`
#'   and `plot()`. `sampled_rows()` gives its row numbers in increasing order.
#' @references
#' Hasler, C. (2015). *New methods to handle nonresponse in surveys*, chapter 2. PhD thesis,
#' University of Neuchatel.
#' @examples
#' data(api, package = "survey")
#' set.seed(1)
#' s <- stratified_cube(apipop, ~ api99 + meals | stype, prob = 0.05)
#' head(sampled_rows(s))
#' balance(s)
#' cube_variance(s, ~api00)
#' @export
stratified_cube <- function(data, formula, prob) {
  check_given(missing(data), "data", "the sampling frame")
  check_given(missing(formula), "formula", "a formula such as ~ x1 + x2 | stratum")
  check_given(missing(prob), "prob", "the inclusion probabilities")
  check_bare_columns()
  data <- read_file(data, "the sampling frame as a data frame")
  frame <- read_frame(data, formula, prob)
  inform_grouped(data, parse_formula(formula, "formula", FALSE, "~ x")$groups, "strata")
  draw_cube(frame)
}

read_frame <- function(data, formula, prob) {
  parsed <- parse_formula(formula, "formula", FALSE, "~ x1 + x2 | stratum")
  probabilities <- read_probabilities(prob, data)
  strata <- read_groups(parsed, data)
  terms <- read_terms(parsed, data, columns_used(prob))
  for (reading in c(terms, list(strata))) {
    check_complete(reading, frame_remedy)
  }
  list(data = data, formula = parsed$text, prob = probabilities, strata = strata, terms = terms)
}

draw_cube <- function(frame) {
  drawn <- run_core(
    "stratified_cube",
    list(terms = core_terms(frame$terms), strata = frame$strata$values, prob = frame$prob, seed = new_seed()),
    size = length(frame$prob) * max(1, width_of(frame$terms) / 5)^2
  )
  new_result(c(frame, list(rows = drawn$rows, dropped = names_of(frame$terms)[drawn$dropped])), "svyimpute_sample")
}

read_probabilities <- function(prob, data, arg = "prob") {
  if (is.numeric(prob) && length(prob) == 1) {
    prob <- rep(prob, nrow(data))
  }
  prob <- read_per_row(prob, data, arg)
  ends <- value_range(prob)
  if (has_missing(prob) || ends[1] < 0 || ends[2] > 1 + 1e-12) {
    rows <- which(is.na(prob) | prob < 0 | prob > 1 + 1e-12)
    remedy <- "Probabilities lie between 0 and 1; sampling::inclusionprobabilities() caps them."
    fail_rows("probabilities", arg, prob, rows, remedy)
  }
  if (ends[2] > 1) pmin(prob, 1) else prob
}

check_sample <- function(x) {
  check_result(x, "svyimpute_sample", "stratified_cube()")
}

#' @rdname stratified_cube
#' @export
sampled_rows <- function(x) {
  check_sample(x)$rows
}

# What the variance needs to know of `rows` of the frame, and the expected `sizes` of the strata's random parts.
cube_layout <- function(x, rows, is_sample) {
  z <- expanded_matrix(x$terms, rows, x$prob)
  open <- which(x$prob > 0 & x$prob < 1)
  list(
    z = z, prob = x$prob[rows], stratum = x$strata$values[rows], is_sample = is_sample,
    sizes = sum_by(x$prob[open], x$strata$values[open], x$strata$size),
    imbalance = if (is_sample && ncol(z) > 0) colSums(z) - term_totals(x$terms, open, rep(1, length(open)))
  )
}

# The sampled rows as a survey design that knows of its balancing.
balanced_design <- function(x) {
  if (length(x$rows) < 2) {
    fail("empty", c(
      "The sample has {counted(length(x$rows), 'unit')}, too few for a survey design.",
      i = "Raise {.arg prob}."
    ))
  }
  prob <- x$prob[x$rows]
  stratum <- x$strata$values[x$rows]
  equal <- all(prob == prob[match(stratum, stratum)])
  design <- survey::svydesign(
    ids = ~1, strata = if (x$strata$size > 1) x$strata$levels[stratum], probs = prob,
    # Survey reads a correction that is 1 throughout as population sizes.
    fpc = if (all(prob == 1)) tabulate(stratum)[stratum] else prob,
    pps = if (equal) FALSE else "brewer", data = x$data[x$rows, , drop = FALSE]
  )
  design$call <- quote(as_svydesign(x))
  design$balancing <- c(cube_layout(x, x$rows[prob < 1], is_sample = TRUE), list(
    units = rownames(design$cluster), is_random = prob < 1
  ))
  design
}
