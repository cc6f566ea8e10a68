test_that("both types equal the formulas written out with stratum columns", {
  frame <- cube_frame(6)
  frame$p <- ave(frame$w, frame$s, FUN = function(w) 10 * w / sum(w))
  drawn <- stratified_cube(frame, ~ x1 + x2 | s, ~p)
  literal <- function(rows, weights) {
    fit <- lm(I(truth / p) ~ factor(s) + I(x1 / p) + I(x2 / p), frame[rows, ], weights = weights)
    sum(weights * resid(fit)^2) * length(rows) / (length(rows) - 8)
  }
  rows <- sampled_rows(drawn)
  expect_equal(c(vcov(cube_variance(drawn, ~truth, landing = FALSE))), literal(rows, 1 - frame$p[rows]))
  expect_equal(
    c(vcov(cube_variance(drawn, ~truth, "approximation"))), literal(1:600, frame$p * (1 - frame$p))
  )
})

test_that("the default adds the error that the imbalance explains, and a named type does not", {
  skip_if_not_installed("sampling")
  utils::data("MU284", package = "sampling", envir = environment())
  drawn <- seeded(stratified_cube(MU284, ~ P75 + CS82, 50 / 284), 2)
  towns <- MU284[sampled_rows(drawn), ]
  fit <- lm(RMT85 ~ P75 + CS82, towns)
  published <- 284^2 * (1 - 50 / 284) * sigma(fit)^2 / 50
  imbalance <- 284 * (colMeans(towns) - colMeans(MU284))[c("P75", "CS82")]
  whole <- published + sum(coef(fit)[-1] * imbalance)^2
  variance <- function(...) c(vcov(cube_variance(drawn, ~RMT85, ...)))
  expect_equal(variance(), whole)
  expect_equal(variance("estimator", landing = TRUE), whole)
  expect_equal(variance("estimator", landing = FALSE), published)
  expect_warning(expect_equal(variance("estimator"), published), "RMT85", class = "svyimpute_warning_landing")
  expect_equal(c(vcov(analytic_variance(mean_impute(as_svydesign(drawn), RMT85 ~ 1)))), whole)
  expect_refusal(variance("approximation", landing = TRUE), "argument")
  expect_refusal(variance(landing = NA), "argument")
})

test_that("the default is calibrated on a skewed frame, where the published formula is not", {
  skip_if_not_installed("sampling")
  utils::data("belgianmunicipalities", package = "sampling", envir = environment())
  towns <- belgianmunicipalities
  prob <- ave(sqrt(towns$Tot03), towns$Province, FUN = function(size) sampling::inclusionprobabilities(size, 5))
  runs <- 400
  set.seed(1)
  found <- replicate(runs, {
    drawn <- stratified_cube(towns, ~ Tot03 + averageincome | Province, prob)
    estimate <- cube_variance(drawn, ~TaxableIncome)
    gaps <- c(coef(estimate), confint(estimate)) - sum(towns$TaxableIncome)
    published <- cube_variance(drawn, ~TaxableIncome, landing = FALSE)
    c(c(vcov(estimate), vcov(published)) - gaps[1]^2, prod(gaps[2:3]) < 0)
  })
  tolerances <- 3 * apply(found, 1, sd) / sqrt(runs)
  expect_lt(abs(mean(found[1, ])), tolerances[1])
  expect_lt(mean(found[2, ]), -tolerances[2])
  expect_gt(mean(found[3, ]), 0.95 - 3 * sqrt(0.05 * 0.95 / runs))
})

test_that("one unit in each stratum collapses the strata", {
  frame <- cube_frame(60)
  drawn <- stratified_cube(frame, ~ x1 + x2 | s, 0.1)
  expect_warning(estimate <- cube_variance(drawn, ~truth, landing = FALSE), class = "svyimpute_warning_collapsed")
  rows <- sampled_rows(drawn)
  pairs <- lm(I(truth * 10) ~ factor((s + 1) %/% 2) + x1 + x2, frame[rows, ])
  expect_equal(c(vcov(estimate)), 0.9 * 60 * sigma(pairs)^2)
})

test_that("the estimator needs the variable in the sample only", {
  frame <- cube_frame(2)
  drawn <- seeded(stratified_cube(frame, ~ x1 | s, 0.1))
  frame$truth[-sampled_rows(drawn)] <- NA
  surveyed <- seeded(stratified_cube(frame, ~ x1 | s, 0.1))
  expect_equal(cube_variance(surveyed, ~truth), cube_variance(drawn, ~truth))
  expect_refusal(cube_variance(surveyed, ~truth, "approximation"), "missing")
  expect_refusal(cube_variance(stratified_cube(frame, ~ x1 + x2, 2 / 600), ~w), "degrees_of_freedom")
  expect_equal(c(vcov(cube_variance(stratified_cube(frame, ~x1, 1), ~w))), 0)
})
