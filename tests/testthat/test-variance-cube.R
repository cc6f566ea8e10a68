test_that("both types equal the formulas written out with stratum columns", {
  frame <- cube_frame(6)
  frame$p <- ave(frame$w, frame$s, FUN = function(w) 10 * w / sum(w))
  drawn <- stratified_cube(frame, ~ x1 + x2 | s, ~p)
  literal <- function(rows, weights) {
    fit <- lm(I(truth / p) ~ factor(s) + I(x1 / p) + I(x2 / p), frame[rows, ], weights = weights)
    sum(weights * resid(fit)^2) * length(rows) / (length(rows) - 8)
  }
  rows <- sampled_rows(drawn)
  expect_equal(c(vcov(cube_variance(drawn, ~truth))), literal(rows, 1 - frame$p[rows]))
  expect_equal(
    c(vcov(cube_variance(drawn, ~truth, "approximation"))), literal(1:600, frame$p * (1 - frame$p))
  )
})

test_that("one unit in each stratum collapses the strata", {
  frame <- cube_frame(60)
  drawn <- stratified_cube(frame, ~ x1 + x2 | s, 0.1)
  expect_warning(estimate <- cube_variance(drawn, ~truth), class = "svyimpute_warning_collapsed")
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
