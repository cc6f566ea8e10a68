# A skewed population of 240 in 4 unequal strata and 40 unequal clusters.
small_population <- function() {
  set.seed(5)
  units <- data.frame(
    size = rlnorm(240, sdlog = 0.7), stratum = rep(c("n", "e", "s", "w"), c(30, 45, 75, 90)),
    cluster = rep(1:40, c(3, 5, 7, 9)[rep(1:4, 10)])
  )
  units$x <- units$size + runif(240)
  units$y <- 5 + 3 * units$x + rnorm(40)[units$cluster] + (units$stratum == "n") + rnorm(240, sd = 2)
  units
}

drawn_rows <- function(design) {
  as.integer(rownames(design$variables))
}

# `expected` is how often each unit is in a sample, on average.
expect_sound_design <- function(sampling, expected, runs = 400, slack = 0.02) {
  population <- small_population()
  counts <- numeric(240)
  watch <- function(design) {
    counts <<- counts + tabulate(drawn_rows(design), 240)
    design
  }
  study <- as.data.frame(simulate_survey(
    population, ~y, sampling,
    methods = watch, variance = analytic_variance, runs = runs
  ))
  expect_equal(study$failed, 0)
  expect_lt(abs(study$bias), 3.5 * study$bias_se)
  expect_lt(abs(study$variance_bias), 3.5 * study$variance_bias_se + slack)
  if (max(expected) > 1) {
    expect_frequencies(counts, expected / sum(expected), runs * sum(expected))
  } else {
    expect_frequencies(counts, expected, runs)
  }
}

test_that("equal-probability designs have their frequencies and unbiased totals and variances", {
  population <- small_population()
  strata <- c(table(population$stratum))[population$stratum]
  clusters <- tabulate(population$cluster)[population$cluster]
  expect_sound_design(sample_srs(60), rep(0.25, 240))
  expect_sound_design(sample_stratified(80, ~stratum), rep(1 / 3, 240))
  expect_sound_design(sample_stratified(80, ~stratum, "equal"), 20 / strata)
  expect_sound_design(sample_cluster(16, ~cluster), rep(0.4, 240))
  expect_sound_design(sample_two_stage(0.5, ~cluster, 4), 0.5 * pmin(1, 4 / clusters))
  expect_sound_design(sample_two_phase(60, ~stratum, 120), rep(0.25, 240))
  expect_sound_design(sample_poisson(60), rep(0.25, 240))
})

test_that("unequal-probability designs have their frequencies and unbiased totals and variances", {
  skip_if_not_installed("sampling")
  size <- small_population()$size
  prob <- sampling::inclusionprobabilities(size, 80)
  expect_gt(sum(prob == 1), 0)
  expect_sound_design(sample_pps(80, ~size), prob, slack = 0.05)
  expect_sound_design(sample_pps(80, "size", replace = TRUE), 80 * size / sum(size))
  expect_sound_design(sample_poisson(80, size), prob)
  expect_sound_design(sample_cube(~ x | stratum, prob), prob, slack = 0.05)
  # In groups of two, a unit meets each other one equally often.
  wins <- (rowSums(size / outer(size, size, "+")) - 0.5) / 239
  expect_sound_design(sample_rhc(120, ~size), wins)
})

test_that("a census has every unit and no variance", {
  population <- small_population()
  design <- sample_census()(population)
  expect_equal(design$variables, population, ignore_attr = "row.names")
  expect_equal(c(survey::SE(survey::svytotal(~y, design))), 0)
  expect_equal(unname(weights(sample_pps(240, ~size)(population))), rep(1, 240))
})

test_that("the Rao-Hartley-Cochran and two-phase variances are the textbook ones", {
  population <- small_population()
  design <- sample_rhc(50, ~size)(population)
  share <- design$variables$size / sum(population$size)
  groups <- weights(design) * share
  expanded <- design$variables$y / share
  squares <- 40 * 5^2 + 10 * 4^2
  expected <- (squares - 240) / (240^2 - squares) * sum(groups * (expanded - sum(groups * expanded))^2)
  expect_equal(sum(groups), 1)
  expect_equal(c(vcov(survey::svytotal(~y, design))), expected)

  # Rao (1973), as in Cochran's (12.24).
  design <- sample_two_phase(40, ~stratum, 100, "equal")(population)
  by <- function(values, summary) c(tapply(values, design$variables$stratum, summary))
  w <- by(weights(design), sum) / 240
  n <- by(design$variables$y, length)
  means <- by(design$variables$y, mean)
  within <- 239 / 240 * sum(((100 * w - 1) / 99 - (n - 1) / 239) * w * by(design$variables$y, var) / n)
  between <- 140 / (240 * 99) * sum(w * (means - sum(w * means))^2)
  expect_equal(c(vcov(survey::svytotal(~y, design))), 240^2 * (within + between))
})

test_that("Neyman allocation follows the spreads within its bounds", {
  population <- data.frame(stratum = rep(1:4, c(10, 200, 100, 50)), y = c(-1, 1))
  population$y <- population$y * c(100, 1, 4, 0)[population$stratum]
  sizes <- function(...) c(table(sample_stratified(..., strata = ~stratum)(population)$variables$stratum))
  expect_equal(unname(sizes(72, allocation = "neyman", spread = ~y)), c(10, 20, 40, 2))
  expect_equal(unname(sizes(340, allocation = "neyman", spread = ~y)), c(10, 200, 100, 30))
  expect_equal(unname(sizes(20, allocation = c("4" = 4, "3" = 3, "2" = 2, "1" = 1))), c(2, 4, 6, 8))
  seen <- NULL
  watch <- function(design) seen <<- design
  simulate_survey(population, ~y, sample_stratified(72, ~stratum, "neyman"), methods = watch, runs = 1)
  expect_equal(tabulate(seen$variables$stratum), c(10, 20, 40, 2))
})

test_that("a Poisson sample can be resampled", {
  design <- sample_poisson(80, ~size)(small_population())
  imputed <- mean_impute(design, y ~ 1)
  expected <- c(vcov(survey::svytotal(~y, design)))
  expect_equal(c(vcov(jackknife_variance(imputed))), expected)
  expect_close(c(vcov(boot_variance(imputed, replicates = 5000))), expected, 0.08)
  expect_refusal(boot_variance(mean_impute(sample_rhc(20, ~size)(small_population()), y ~ 1)), "design", "analytic")
})

test_that("a sample keeps the columns as they are, and impossible designs are refused", {
  population <- small_population()
  population$pair <- cbind(1:240, 0)
  attr(population$x, "label") <- "An auxiliary"
  design <- sample_srs(5)(population)
  expect_equal(design$variables$pair[, 1], drawn_rows(design))
  expect_identical(attr(design$variables$x, "label"), "An auxiliary")
  expect_output(print(sample_stratified(0.1, ~stratum, "neyman")), "stratum, Neyman allocation, f = 0.1")
  expect_refusal(sample_srs(), "argument")
  expect_refusal(sample_srs(2.5), "argument")
  expect_refusal(sample_srs(241)(population), "argument", "only 240")
  expect_refusal(sample_stratified(7, ~stratum)(population), "argument", "two units")
  expect_refusal(sample_stratified(20, ~stratum, "neyman")(population), "argument", "spread")
  expect_refusal(sample_stratified(20, ~stratum, 1:3)(population), "argument", "allocation")
  expect_refusal(sample_cluster(5, ~ replace(cluster, 3, NA))(population), "missing", "row 3")
  expect_refusal(sample_pps(5, replace(population$size, 9, 0))(population), "argument", "row 9")
  expect_refusal(sample_two_phase(50, ~stratum, 40)(population), "argument")
  expect_refusal(sample_rhc(6000, ~1)(data.frame(x = 1:9000)), "limit")
})
