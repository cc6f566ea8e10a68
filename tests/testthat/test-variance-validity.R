test_that("what a jackknife refuses for a column it refuses by every route", {
  file <- holey_file()
  predicted <- regression_impute(file, y ~ x1, ~w)
  rounded <- regression_impute(file, y ~ x1, ~w, values = "integer")
  refuses <- function(...) expect_refusal(suppressWarnings(jackknife_variance(...)), "invalid_variance", "jackknife")
  for (variables in list(~y, ~ I(y), ~ I(y + 0))) {
    refuses(predicted, variables, "quantile")
    refuses(predicted, variables, "cdf", at = 11)
    refuses(rounded, variables)
  }
  refuses(rounded, statistic = function(data, weights) sum(weights * data$y))
  refuses(predicted, ~ I(y > 11), "mean")
  refuses(predicted, ~x1, by = ~ I(y > 11))
  refuses(predicted, statistic = function(data, weights) weighted.mean(data$y <= 11, weights))
  refuses(predicted, statistic = function(data, weights) {
    sort(data$y)[match(TRUE, cumsum(weights[order(data$y)]) >= sum(weights) / 2)]
  })
})

test_that("smooth statistics pass, whatever was done to other variables", {
  file <- transform(holey_file(60), z = replace(truth, 1:20, NA))
  imputed <- regression_impute(file, y ~ x1, ~w)
  smooth <- function(data, weights) {
    c(coef(lm(y ~ x2, data, weights = weights)), cov.wt(data["y"], weights)$cov, constant = 1, rows = nrow(data))
  }
  expect_length(coef(despite_predictions(jackknife_variance(imputed, statistic = smooth))), 5)
  despite_predictions(expect_equal(
    vcov(jackknife_variance(hotdeck_impute(imputed, z ~ 1), ~ log(y) + I(x1 > 0))),
    vcov(jackknife_variance(imputed, ~ log(y) + I(x1 > 0)))
  ))
})

test_that("weights that hardly move are enlarged for a file that is imputed afresh", {
  design <- survey::svydesign(
    ids = ~psu, strata = ~stratum, weights = ~w, nest = TRUE,
    data = transform(holey_file(), stratum = 1:30, psu = rep(1:2, each = 30))
  )
  fay <- function(rho) hotdeck_impute(survey::as.svrepdesign(design, "Fay", fay.rho = rho), y ~ 1)
  expect_close(standard_errors(boot_variance(fay(0.9), ~ I(y + 0))), standard_errors(boot_variance(fay(0.9), ~y)), 0.1)
  expect_close(standard_errors(boot_variance(fay(0.9), ~y)), standard_errors(boot_variance(fay(0.5), ~y)), 0.1)
})
