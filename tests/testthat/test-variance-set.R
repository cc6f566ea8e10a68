file <- seeded(transform(holey_file(120), z = replace(x1, 1:9, NA), responded = 1:120 %% 8 != 0))
design <- simple_design(file, 400)
spread <- function(data, weights) c(sd = sqrt(stats::cov.wt(data["y"], weights)$cov[1]))
boot_spread <- function(x, ...) despite_predictions(boot_variance(x, statistic = spread, ...))

test_that("stored replicates give the estimate that the same seed gives without them, and leave R's stream alone", {
  pipe <- seeded(hotdeck_impute(design, z ~ 1) |> pmm_impute(y ~ z))
  treatments <- list(pipe, seeded(knn_impute(design, y ~ x1)), regression_impute(design, y ~ x1, residuals = "random"))
  for (x in c(treatments, list(response_weights(design, responded ~ x1) |> mean_impute(y ~ 1)))) {
    stored <- unserialize(serialize(seeded(add_replicates(x, 20)), NULL))
    set.seed(2)
    before <- .Random.seed
    found <- list(boot_variance(stored, ~y, "mean", by = ~g), boot_spread(stored))
    expect_identical(.Random.seed, before)
    expect_equal(found[[1]], seeded(boot_variance(x, ~y, "mean", by = ~g, replicates = 20)))
    expect_equal(found[[2]], seeded(boot_spread(x, replicates = 20)))
    expect_identical(completed(stored), completed(x))
  }
})

test_that("the user's imputer is not called again", {
  calls <- 0
  by_mean <- function(data, weights) {
    calls <<- calls + 1
    replace(data$y, is.na(data$y), stats::weighted.mean(data$y, weights, na.rm = TRUE))
  }
  stored <- seeded(add_replicates(custom_impute(design, y ~ 1, fun = by_mean, random = FALSE), 200))
  made <- calls
  found <- boot_variance(stored)
  expect_identical(calls, made)
  expect_close(standard_errors(found), standard_errors(analytic_variance(mean_impute(design, y ~ 1))), 0.15)
})

test_that("estimates of different variables share their replicates", {
  stored <- seeded(add_replicates(regression_impute(design, y + z ~ x2), 20))
  sampling <- function(variables) {
    with(replicate_estimates(boot_variance(stored, variables)), c(estimates[source == "sampling", ]))
  }
  expect_equal(sampling(~ I(y + z)), sampling(~y) + sampling(~z))
})

test_that("other settings and further steps make new replicates", {
  stored <- add_replicates(mean_impute(design, y ~ 1), 20)
  expect_output(print(stored), "Stored replicates: Rao-Wu bootstrap, 20 replicates")
  expect_identical(boot_variance(stored, replicates = 20, method = "rao_wu"), boot_variance(stored))
  expect_match(boot_variance(stored, replicates = 30)$method, "30 replicates")
  expect_match(boot_variance(mean_impute(stored, z ~ 1))$method, "500 replicates")
  expect_match(boot_variance(response_weights(stored, responded ~ 1), ~y, replicates = 5)$method, "5 replicates")
  expect_false(identical(boot_variance(add_replicates(stored, 20)), boot_variance(stored)))
})

test_that("a design's own replicate weights are stored with their fillings", {
  given <- survey::as.svrepdesign(design, "bootstrap", replicates = 30)
  x <- regression_impute(given, y ~ x1)
  stored <- seeded(add_replicates(x))
  expect_equal(boot_spread(stored), seeded(boot_spread(x)))
})

test_that("bad requests for replicates are refused", {
  expect_refusal(add_replicates(design), "argument", "imputer")
  expect_refusal(add_replicates(mean_impute(design, y ~ 1), 1), "argument", "replicates")
  expect_refusal(add_replicates(mean_impute(design, y ~ 1), method = "replicate_weights"), "invalid_variance")
  expect_refusal(add_replicates(mean_impute(holey_file(1000), y ~ 1), 1e6), "limit")
})
