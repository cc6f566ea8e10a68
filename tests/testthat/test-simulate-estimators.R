test_that("ratio and regression estimators are the textbook ones, with their variances", {
  population <- holey_file(400)
  for (sampling in list(sample_srs(80), sample_poisson(80, ~w), sample_cube(~x2, 0.2))) {
    design <- sampling(population)
    sample <- cbind(design$variables, d = weights(design))
    estimate <- function(design) analytic_variance(mean_impute(design, truth ~ 1))
    of_residuals <- function(calibrated, residuals) {
      design$variables$truth <- residuals * weights(calibrated) / sample$d
      c(vcov(estimate(design)))
    }
    slope <- sum(sample$d * sample$truth) / sum(sample$d * sample$w)
    ratio <- estimate_ratio(~w)(design, population)
    expect_equal(coef(estimate(ratio))[[1]], slope * sum(population$w))
    expect_equal(c(vcov(estimate(ratio))), of_residuals(ratio, sample$truth - slope * sample$w))
    fit <- lm(truth ~ poly(x1, 2) + g, sample, weights = d)
    regression <- estimate_regression(~ poly(x1, 2) + g + I(1e9 + x1))(design, population)
    expect_equal(coef(estimate(regression))[[1]], sum(predict(fit, population)), tolerance = 1e-6)
    expect_equal(c(vcov(estimate(regression))), of_residuals(regression, residuals(fit)), tolerance = 1e-5)
  }
  expect_refusal(estimate_ratio(~x1)(design, population), "formula", "positive")
})

test_that("under full response their variances are nearly unbiased", {
  methods <- list(ht = estimate_ht(), ratio = estimate_ratio(~w), regression = estimate_regression(~ x1 + x2))
  study <- as.data.frame(simulate_survey(
    holey_file(1000), ~truth, sample_srs(150),
    methods = methods, variance = analytic_variance, runs = 200
  ))
  expect_true(all(abs(study$variance_bias) < 3.5 * study$variance_bias_se))
  expect_lt(study$rrmse[3], study$rrmse[1] / 2)
})

test_that("negative regression weights do not fail a run", {
  population <- transform(holey_file(200), x1 = exp(2 * x1))
  least <- 0
  watch <- function(design, population) {
    design <- estimate_regression(~x1)(design, population)
    least <<- min(least, weights(design))
    design
  }
  study <- simulate_survey(population, ~truth, sample_srs(10), methods = watch, variance = analytic_variance, runs = 20)
  expect_lt(least, 0)
  expect_equal(as.data.frame(study)$failed, 0)
})
