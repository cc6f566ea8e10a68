#' Sampling designs
#'
#' Each of these makes a function that draws a sample from a population and returns it as a survey design.
#' Call it yourself, or give it to [simulate_survey()].
#'
#' @details
#' The sample has the population's columns and no others. Its row names are the population's row numbers.
#'
#' | Design | Selection | Variance estimator of its survey design |
#' |---|---|---|
#' | `sample_census()` | Every unit | Zero |
#' | `sample_srs()` | Simple random, without replacement | Unbiased |
#' | `sample_stratified()` | The same within strata, with at least two units in each | Unbiased |
#' | `sample_pps()` | In proportion to size, systematic on a shuffled list | Brewer's approximation |
#' | `sample_pps(replace = TRUE)` | The same with replacement | Unbiased (Hansen and Hurwitz) |
#' | `sample_poisson()` | Each unit on its own, so the size is random | Unbiased |
#' | `sample_cluster()` | Whole clusters, simple random | Unbiased |
#' | `sample_two_stage()` | Simple random at both stages | Unbiased |
#' | `sample_two_phase()` | Simple random, then stratified on what that sample shows | Unbiased |
#' | `sample_rhc()` | One unit in proportion to size from each of `n` random groups | Rao, Hartley and Cochran's |
#' | `sample_cube()` | [stratified_cube()] | That of [cube_variance()] with the landing, in [analytic_variance()] only |
#'
#' Without replacement, a unit whose size would give it a probability above one is taken for certain. With
#' replacement, a unit has a row for each time that it is drawn.
#'
#' Two-phase and Rao-Hartley-Cochran samples carry a matrix of all pairs of units. They are limited to 5,000
#' units and cannot be resampled; use [analytic_variance()].
#'
#' @param n The sample size, in clusters for cluster designs and expected for Poisson sampling. A number below
#'   one is a sampling fraction.
#' @param strata,cluster One-sided formulas. Several variables are crossed.
#' @param allocation How to share `n` among the strata: `"proportional"` to their sizes, `"neyman"` to their
#'   sizes times the standard deviations of `spread`, or `"equal"`. Or a positive number for each stratum, by
#'   name or in order, to which the shares are proportional.
#' @param spread For Neyman allocation, a one-sided formula; in [simulate_survey()] by default its `variable`.
#' @param size The positive measure of size: a one-sided formula, a column name or a numeric vector. For
#'   Poisson sampling, `NULL` gives equal probabilities.
#' @param replace Whether to draw with replacement.
#' @param within The units to draw in each cluster, or their fraction; at least two if it has as many.
#' @param first The size of the first phase, or its sampling fraction.
#' @inheritParams stratified_cube
#' @return A function of a data frame.
#' @inherit analytic_variance references
#' @examples
#' data(api, package = "survey")
#' draw <- sample_stratified(200, ~stype, "neyman", spread = ~api99)
#' design <- draw(apipop)
#' table(design$variables$stype)
#' survey::svymean(~api00, design)
#' @name svyimpute-sampling
NULL

# `prepare(population, variable)` checks the population and returns a function that draws a design.
new_sampling <- function(title, prepare) {
  new_mechanism("svyimpute_sampling", title, prepare, function(draw) draw())
}

# A function of a population that a study can also `prepare` once for all its runs.
new_mechanism <- function(class, title, prepare, finish = identity) {
  run <- function(population) {
    check_given(missing(population), "population", "a data frame")
    finish(prepare(read_population(population), NULL))
  }
  structure(run, class = c(class, "function"), title = title, prepare = prepare)
}

# A plain data frame whose row names are its row numbers.
read_population <- function(population) {
  population <- read_file(population, "the population as a data frame", "population")
  inform_grouped(population, role = "strata")
  population <- as.data.frame(population)
  if (nrow(population) < 2) {
    fail("empty", c("{.arg population} has one row.", i = "Give a row for each unit of the population."))
  }
  rownames(population) <- NULL
  population
}

population_rows <- function(population, rows) {
  columns <- lapply(population, take_rows, rows)
  names <- if (anyDuplicated(rows)) make.unique(sprintf("%d", rows)) else as.integer(rows)
  structure(columns, class = "data.frame", row.names = names)
}

# Further arguments are those of survey::svydesign(), with a value for each sampled row.
drawn_design <- function(population, rows, ids = ~1, ...) {
  if (length(rows) < 2) {
    fail("empty", c("The sample has {counted(length(rows), 'unit')}, too few for a design.", i = "Raise {.arg n}."))
  }
  # Survey warns of a census that its population sizes look like fractions.
  design <- suppressWarnings(survey::svydesign(ids = ids, ..., data = data.frame(row = rows)))
  design$variables <- population_rows(population, rows)
  design$call <- quote(draw(population))
  design
}

# A design whose variance estimator for a total is the quadratic form `pairs` in the weighted values.
pairwise_design <- function(population, rows, prob, pairs) {
  drawn_design(population, rows, probs = prob, pps = survey::ppscov(pairs, weighted = TRUE))
}

check_size <- function(n, arg = "n") {
  check_given(missing(n), arg, "a sample size or a sampling fraction")
  if (is.numeric(n) && length(n) == 1 && isTRUE(n > 0 && n < 1)) n else check_count(n, arg, 2)
}

# A size or a fraction, as a count out of `available`.
sample_size <- function(n, available, arg = "n", most = available) {
  count <- if (n < 1) max(2, round(n * available)) else n
  if (count > most) {
    fail("argument", c(
      "{.arg {arg}} asks for {big_number(count)}, but there are only {big_number(most)} to draw from.",
      i = "Lower it."
    ))
  }
  count
}

describe_size <- function(n) {
  if (n < 1) paste("f =", format(n)) else paste("n =", big_number(n))
}

check_partition <- function(formula, arg) {
  check_given(missing(formula), arg, "a formula such as ~ region")
  listed_variables(formula, arg)
  formula
}

# Numbers in proportion to the positive `shares` as far as their bounds allow, which add up to `total`.
shared_out <- function(total, shares, lower, upper) {
  shares <- shares / sum(shares)
  bounded <- function(scale) pmin(pmax(scale * shares, lower), upper)
  values <- bounded(total)
  if (all(values == total * shares)) {
    return(values)
  }
  ends <- log(c(1e-3, 2 * max(upper / shares)))
  for (step in 1:60) {
    ends[1 + (sum(bounded(exp(mean(ends)))) >= total)] <- mean(ends)
  }
  bounded(exp(ends[2]))
}

# `count` of the `rows`, in their order.
simple_draw <- function(rows, count) {
  if (count == length(rows)) rows else rows[sort.int(sample.int(length(rows), count), method = "radix")]
}

draw_in_groups <- function(members, counts) {
  unlist(Map(simple_draw, members, counts), use.names = FALSE)
}
