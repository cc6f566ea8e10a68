# Each variance estimator against the simulated variance; see helper-coverage.R.

weakly_related <- function(size) {
  population <- holey_file(size)
  population$truth <- population$truth - 1.5 * population$x1
  population
}

test_that("balanced kNN is covered for a small sample, half the population and a census", {
  for (size in c(20000, 500, 250)) {
    population <- weakly_related(size)
    treat <- function() suppressWarnings(balanced_knn_impute(holey_sample(population, 250), y ~ x1 + x2))
    expect_calibrated(treat, c(boot_with(60), analytic_variance), sum(population$truth))
  }
})

test_that("a nearest neighbour and matching are covered", {
  population <- weakly_related(1000)
  for (imputer in list(knn_impute, pmm_impute)) {
    treat <- function() imputer(holey_sample(population, 300), y ~ x1 + x2)
    expect_calibrated(treat, c(boot_with(50), analytic_variance), sum(population$truth))
  }
})

test_that("a hot deck is covered by the jackknife", {
  population <- weakly_related(1000)
  treat <- function() hotdeck_impute(holey_sample(population, 150), y ~ g)
  expect_calibrated(treat, jackknife_variance, sum(population$truth))
})

test_that("an additive model is covered for a curved total, a median and a proportion", {
  population <- transform(holey_file(600), truth = sin(2 * x1) + x2 + rnorm(600, sd = 0.5))
  impute <- function(...) function() am_impute(holey_sample(population, 300), y ~ x1, ...)
  expect_calibrated(impute(), boot_with(50), sum(population$truth))
  expect_calibrated(impute(residuals = "balanced"), boot_with(50), median(population$truth), "quantile", slack = 0.1)
  population$truth <- as.double(population$truth > 0.5)
  expect_calibrated(impute(residuals = "random", basis_size = 5), boot_with(30), sum(population$truth))
})

test_that("a composite is covered", {
  population <- transform(holey_file(800), last = replace(truth + rnorm(800), 1:400, NA))
  treat <- function() {
    auxiliary_impute(holey_sample(population, 300), y ~ last, unresolved = "keep") |> regression_impute(y ~ x2)
  }
  expect_calibrated(treat, boot_with(50), sum(population$truth))
})

test_that("multiply robust imputation is covered when only one model is right", {
  population <- transform(weakly_related(20000), truth = truth + rnorm(20000, sd = 1.5))
  for (right in c("outcome", "response")) {
    models <- replace(list(outcome = ~x2, response = ~x2), right, list(~ x1 + x2))
    treat <- function() {
      design <- holey_sample(population, 300, missing = 0)
      design$variables$y[runif(300) > plogis(0.5 + 0.6 * design$variables$x1)] <- NA
      multiply_robust_impute(design, y ~ 1, outcome = models$outcome, response = models$response)
    }
    expect_calibrated(treat, boot_with(30), mean(population$truth), "mean")
  }
})

test_that("a forest is covered, for a number in half the population and for a category", {
  skip_if_not_installed("ranger")
  population <- weakly_related(300)
  treat <- function() forest_impute(holey_sample(population, 150), y ~ x1 + x2, trees = 10)
  expect_calibrated(treat, boot_with(25), mean(population$truth), "mean", runs = 30, points = 800)
  population <- transform(weakly_related(20000), truth = truth > 11.5)
  expect_calibrated(treat, boot_with(25), mean(!population$truth), "mean", runs = 30, points = 800)
})

test_that("response by cluster is covered in a census", {
  population <- transform(holey_file(600), home = rep(1:150, each = 4))
  population$truth <- population$truth + rnorm(150, sd = 4)[population$home]
  treat <- function() {
    file <- transform(population, y = replace(truth, (runif(150) < 0.3)[home], NA))
    regression_impute(simple_design(file, 600), y ~ x1)
  }
  by_home <- function(x, ...) analytic_variance(x, ..., model = "response", response_cluster = ~home)
  # The naive variance of a census is zero, so the harder test is the variance that ignores the homes.
  by_person <- function(x, estimate) vcov(analytic_variance(x, model = "response"))[1]
  expect_calibrated(treat, by_home, sum(population$truth), naive = by_person)
})

test_that("unit and then item nonresponse are covered, in a sample and in a census", {
  for (size in c(20000, 400)) {
    population <- holey_file(size)
    treat <- function() {
      design <- holey_sample(population, 400)
      design$variables$responded <- runif(400) < plogis(0.8 + 0.5 * design$variables$x1)
      am_impute(response_weights(design, responded ~ x1), y ~ x2, linear = ~x2)
    }
    expect_calibrated(treat, c(boot_with(30), analytic_variance), mean(population$truth), "mean")
  }
})

test_that("mixture weights are covered in a census", {
  population <- mixed_population(500)
  treat <- function() {
    mixture_weights(simple_design(nonignorable(population), 500), y ~ x, components = 1, method = "calibration")
  }
  expect_calibrated(treat, c(analytic_variance, boot_with(40)), mean(population$truth), "mean")
})

test_that("mass imputation is covered by Rubin's rules", {
  population <- holey_file(500)
  treat <- function() {
    rows <- sample.int(500, 150)
    kernel_impute(population[rows, ], truth ~ x1 + x2, m = 10, unsampled = population[-rows, c("x1", "x2")])
  }
  expect_calibrated(treat, rubin_variance, sum(population$truth), points = 600, slack = 0.1)
})

test_that("a balanced sample is covered, also with fractional strata", {
  frame <- cube_frame(20)
  for (prob in c(0.2, 0.15)) {
    expect_calibrated(
      function() stratified_cube(frame, ~ x1 + x2 | s, prob), function(x, ...) cube_variance(x, ~truth, landing = TRUE),
      sum(frame$truth),
      point = function(x, ...) sum(frame$truth[sampled_rows(x)]) / prob,
      naive = function(x, estimate) vcov(survey::svytotal(~truth, as_svydesign(x)))[1]
    )
  }
})

test_that("an imputed auxiliary is covered, at a small and a large sampling fraction", {
  for (size in c(20000, 400)) {
    population <- transform(holey_file(size), truth = 2 * x1 + rnorm(size, sd = 0.5))
    treat <- function() {
      design <- holey_sample(population, 160)
      design$variables$x1[is.na(design$variables$y)] <- NA
      mean_impute(design, x1 ~ 1) |> regression_impute(y ~ x1)
    }
    of_y <- function(x, ...) boot_variance(x, ~y, ..., replicates = 25)
    point <- function(x, ...) mean(completed(x)$y)
    expect_calibrated(treat, of_y, mean(population$truth), "mean", runs = 40, point = point)
  }
})

test_that("an imputed filter is covered", {
  population <- transform(holey_file(20000), works = x2 < 0.5)
  treat <- function() {
    design <- holey_sample(population, 160)
    design$variables$works[is.na(design$variables$y)] <- NA
    knn_impute(design, works ~ x1) |> regression_impute(y ~ x1, applies = ~works)
  }
  expect_calibrated(
    treat, function(x, ...) boot_variance(x, ~y, replicates = 25), sum(population$truth[population$works]),
    runs = 40, point = function(x, ...) 125 * sum(completed(x)$y[completed(x)$works])
  )
})

test_that("a response model and then raking on an imputed variable are covered", {
  for (size in c(20000, 500)) {
    population <- transform(holey_file(size), high = x1 > 0)
    totals <- colSums(model.matrix(~high, population))
    treat <- function() {
      design <- holey_sample(population, 250, missing = 0)
      design$variables$responded <- runif(250) < plogis(0.5 + design$variables$x2)
      design$variables$high[runif(250) < 0.1] <- NA
      response_weights(design, responded ~ x2) |>
        regression_impute(high ~ x1, values = "observed") |>
        response_weights(responded ~ high, method = "raking", totals = totals)
    }
    expect_calibrated(
      treat, function(x, ...) boot_variance(x, ~y, ..., replicates = 25), mean(population$truth), "mean",
      runs = 40, points = 1000, point = function(x, ...) weighted.mean(x$data$y, weights(x))
    )
  }
})
