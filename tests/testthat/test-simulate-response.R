test_that("mechanisms reach their rate with the stated slope", {
  file <- holey_file(500)
  file$skewed <- exp(3 * file$x1)
  expect_equal(respond_full()(file), rep(1, 500))
  expect_equal(respond_mcar(0.4)(file), rep(0.4, 500))
  for (rate in c(0.02, 0.7, 0.999)) {
    expect_equal(mean(respond_mar(~ skewed + g, rate, strength = 3)(file)), rate)
  }
  slope <- function(respond, x) unname(coef(lm(qlogis(respond(file)) ~ scale(x)))[2])
  expect_equal(slope(respond_mar(~x2, strength = 1.5), file$x2), 1.5)
  expect_equal(slope(respond_nmar(~truth, direction = "falling"), file$truth), -1)
})

test_that("a simulation's holes follow the mechanism", {
  population <- holey_file(100)
  counts <- 0
  watch <- function(design) {
    counts <<- counts + !is.na(design$variables$truth)
    mean_impute(design, truth ~ 1)
  }
  simulate_survey(population, ~truth, sample_census(), respond_nmar(rate = 0.6), watch, runs = 300)
  expect_frequencies(counts, respond_nmar(~truth, 0.6)(population), 300)
})

test_that("impossible mechanisms are refused", {
  file <- holey_file()
  expect_refusal(respond_mcar(70), "argument", "rate")
  expect_refusal(respond_nmar(0.7), "formula")
  expect_refusal(respond_nmar()(file), "argument", "formula")
  expect_refusal(respond_mar(~y)(file), "missing")
  expect_refusal(respond_mar(~ I(0 * x1))(file), "argument", "constant")
  study <- function(response) simulate_survey(file, ~truth, sample_srs(20), response, identity)
  expect_refusal(study(respond_mar(~ log(truth))), "formula", "NMAR")
  expect_refusal(study(respond_full), "argument", "parentheses")
  expect_refusal(study(~w), "probabilities", "response")
})
