mean_of_y <- function(data, weights) weighted.mean(data$y, weights)

# The variance of one estimate asked as a column, as a derived variable and as a function, summed over some files.
route_variances <- function(imputer, declare, files = 6) {
  rowSums(vapply(seq_len(files), function(seed) {
    imputed <- suppressWarnings(imputer(declare(holey_file(320, missing = 0.4, seed))))
    variance <- function(...) c(vcov(boot_variance(imputed, ..., replicates = 150)))
    c(variance(~y, "mean"), variance(~ I(y + 0), "mean"), variance(statistic = mean_of_y))
  }, numeric(3)))
}

# Each sum has a Monte Carlo error of about 6%. Imputed values taken as observed would give about half.
test_that("a column, a derived variable and a function have one variance", {
  half <- function(file) simple_design(file, 640)
  imputers <- list(
    function(design) knn_impute(design, y ~ x2), function(design) kernel_impute(design, y ~ x2, m = 5),
    function(design) balanced_knn_impute(design, y ~ x2), function(design) hotdeck_impute(design, y ~ 1)
  )
  for (imputer in imputers) {
    variances <- route_variances(imputer, half)
    expect_close(variances[-1], rep(variances[1], 2), 0.18)
  }
})

test_that("with mse = TRUE the draw of a random imputation counts once", {
  acs <- function(mse) {
    function(file) {
      factors <- successive_differences(nrow(file))
      survey::svrepdesign(
        data = file, weights = ~w, repweights = file$w * factors, type = "successive-difference", mse = mse
      )
    }
  }
  hot_deck <- function(design) hotdeck_impute(design, y ~ 1)
  variances <- c(route_variances(hot_deck, acs(TRUE), 10), route_variances(hot_deck, acs(FALSE), 10))
  expect_close(variances[-1], rep(variances[1], 5), 0.18)
})

test_that("a deterministic model gives exactly one variance by every route", {
  design <- survey::svydesign(ids = ~dnum, weights = ~pw, data = api_data("apiclus1"))
  imputed <- regression_impute(design, avg.ed ~ meals)
  for (statistic in c("total", "mean")) {
    errors <- function(variables) standard_errors(jackknife_variance(imputed, variables, statistic, ~stype))
    expect_equal(errors(~ I(avg.ed + 0)), errors(~avg.ed))
  }
})

test_that("a derived variable's quantile has Woodruff's standard error too", {
  imputed <- hotdeck_impute(holey_file(2000), y ~ 1, ~w)
  errors <- function(variables) standard_errors(boot_variance(imputed, variables, "quantile", probs = c(0.25, 0.5)))
  expect_close(errors(~ I(2 * y)), 2 * errors(~y), 0.15)
})

test_that("a small domain's mean under bootstrap weights does not magnify its donors' errors", {
  file <- transform(holey_file(200), small = seq_len(200) <= 9)
  design <- survey::as.svrepdesign(survey::svydesign(~1, weights = ~w, data = file), "subbootstrap", replicates = 300)
  imputed <- knn_impute(design, y ~ x1)
  errors <- function(variance) standard_errors(seeded(variance(imputed, ~y, "mean", ~small)))
  expect_close(errors(boot_variance), errors(analytic_variance), 0.01)
})

test_that("an estimate whose noise exceeds its variance leaves the others as they are", {
  imputed <- hotdeck_impute(holey_file(), y ~ 1)
  holes <- which(is_imputed(imputed))
  with_noise <- function(data, weights) c(mean = mean_of_y(data, weights), sin(1e6 * data$y[holes]))
  both <- seeded(boot_variance(imputed, statistic = with_noise, replicates = 3))
  alone <- seeded(boot_variance(imputed, statistic = mean_of_y, replicates = 3))
  expect_equal(standard_errors(both)[1], standard_errors(alone))
  parts <- replicate_estimates(both)
  expect_equal(colSums(parts$scale * sweep(parts$estimates, 2, coef(both))^2), diag(vcov(both)))
})
