handed_over <- function(imputed) {
  file <- completed(imputed)
  file$flag <- imputed_by(imputed)[, "y"]
  file$imputed <- !is.na(file$flag)
  file
}

expect_same_variance <- function(adopted, imputed) {
  expect_equal(seeded(analytic_variance(adopted, by = ~g)), seeded(analytic_variance(imputed, by = ~g)))
  expect_equal(completed(adopted)$y, completed(imputed)$y)
}

test_that("the method gives the variances of our own imputation", {
  file <- holey_file()
  ratio <- ratio_impute(file, y ~ w | g, ~w)
  expect_same_variance(as_imputation(handed_over(ratio), y ~ w | g, ~w, ~imputed, "ratio"), ratio)
  random <- regression_impute(file, y ~ x1, ~w, "random")
  adopted <- as_imputation(handed_over(random), y ~ x1, ~w, "imputed", regression_impute, residuals = "random")
  expect_same_variance(adopted, random)
  hotdeck <- hotdeck_impute(file, y ~ g, ~w)
  adopted <- as_imputation(handed_over(hotdeck), y ~ g, ~w, ~imputed, "hotdeck")
  expect_same_variance(adopted, hotdeck)
  expect_identical(donors(adopted), donors(hotdeck))
  expect_warning(
    as_imputation(handed_over(ratio), y ~ 1, ~w, ~imputed, "mean"),
    class = "svyimpute_warning_not_reproduced"
  )
  expect_refusal(as_imputation(handed_over(ratio), y ~ 1, ~w, ~imputed, "hotdeck"), "argument", "reported")
  expect_refusal(as_imputation(handed_over(ratio), y ~ 1, ~w, ~flag, "mean"), "type")
})

test_that("donor ids and composites do too", {
  file <- transform(holey_file(), id = paste0("unit", 1:300), last = replace(truth + x2, 1:150, NA))
  nearest <- knn_impute(file, y ~ x1 + x2, ~w)
  given <- handed_over(nearest)
  given$donor <- replace(rep(NA, 300), donors(nearest)$recipient, file$id[donors(nearest)$donor])
  adopt <- function(given) as_imputation(given, y ~ x1 + x2, ~w, ~imputed, donors = ~donor, id = ~id)
  expect_same_variance(adopt(given), nearest)
  expect_refusal(adopt(transform(given, donor = rev(donor))), "argument", "donors")
  composite <- ratio_impute(file, y ~ last, ~w, unresolved = "keep") |> mean_impute(y ~ g)
  adopted <- as_imputation(
    handed_over(composite), list("2" = y ~ g, "1" = y ~ last), ~w, ~flag, list("1" = "ratio", "2" = "mean")
  )
  expect_equal(coef(analytic_variance(adopted)), coef(analytic_variance(composite)))
  expect_close(standard_errors(analytic_variance(adopted)), standard_errors(analytic_variance(composite)), 1e-3)
})

test_that("with donors alone a skip pattern counts, and nothing else is ignored", {
  nearest <- knn_impute(holey_file(), y ~ x1, ~w, applies = ~ x2 > 0.3)
  given <- handed_over(nearest)
  given$donor <- replace(rep(NA, 300), donors(nearest)$recipient, donors(nearest)$donor)
  adopt <- function(...) as_imputation(given, y ~ x1, ~w, ~imputed, donors = ~donor, ...)
  expect_same_variance(adopt(applies = ~ x2 > 0.3), nearest)
  expect_refusal(adopt(residuals = "random"), "argument", "residuals")
  expect_refusal(as_imputation(given, list("1" = y ~ 1), ~w, ~flag, list("2" = "mean")), "argument", "method")
})
