test_that("predictions warn for whatever is not linear in them, by any route", {
  file <- transform(grouped_file(400), y = y + 9, z = replace(x + rnorm(400), 1:100, NA))
  predicted <- file |> regression_impute(y ~ x + group, ~w) |> regression_impute(z ~ x)
  donated <- file |> pmm_impute(y ~ x + group, ~w) |> pmm_impute(z ~ x)
  is_narrowed <- function(arguments, x) {
    "narrowed" %in% warning_kinds(do.call(boot_variance, c(list(x), arguments, replicates = 30)))
  }
  curved <- list(
    list(~y, "gini"), list(~y, "poverty_rate"), list(~ I(y > 10)), list(~ log(y)), list(~ I(y^2)), list(~ I(y * z)),
    list(~ I(x / y)), list(~ pmin(y, 11)), list(~ cut(y, c(0, 10, 99))), list(~x, by = ~ I(y > 10)),
    list(log(y) ~ x, "regression"), list(x ~ y, "regression"), list(~ x + y, "correlation"),
    list(~x, "ratio", denominator = ~ I(y^2)),
    list(statistic = function(data, weights) weighted.mean(data$y > 11, weights)),
    list(statistic = function(data, weights) median(data$y)),
    list(statistic = function(design) survey::svyvar(~y, design))
  )
  straight <- list(
    list(~y, "mean"), list(~ I(2 * y - z + x)), list(~ I(y / w)), list(~ I(y * (x > 0))), list(~ I(x^2), by = ~group),
    list(y ~ I(x^2), "regression"), list(~z, "ratio", denominator = ~y), list(~x, "quantile"),
    list(statistic = function(data, weights) sum(weights * data$w) / sum(weights * data$y)),
    list(statistic = function(design) survey::svyglm(y ~ x, design))
  )
  expect_equal(which(!vapply(curved, is_narrowed, logical(1), predicted)), integer())
  expect_equal(which(vapply(straight, is_narrowed, logical(1), predicted)), integer())
  expect_equal(which(vapply(curved[c(1, 3, 15)], is_narrowed, logical(1), donated)), integer())
  expect_warning(jackknife_variance(predicted, ~ log(y), groups = 5), class = "svyimpute_warning_narrowed")
})
