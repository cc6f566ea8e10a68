test_that("the rules are those of mitools, and mice gets the same files", {
  skip_if_not_installed("mitools")
  imputed <- kernel_impute(api_cluster_design(), avg.ed ~ meals + api00, m = 5)
  results <- with(as_svydesign(imputed), survey::svyby(~avg.ed, ~stype, FUN = survey::svymean, covmat = TRUE))
  theirs <- mitools::MIcombine(results, df.complete = 14)
  ours <- rubin_variance(imputed, statistic = "mean", by = ~stype)
  expect_equal(coef(ours), coef(theirs))
  expect_equal(vcov(ours), vcov(theirs), ignore_attr = TRUE)
  own_df <- function(domain, units) mitools::MIcombine(results, df.complete = units - 1)$df[[domain]]
  expect_equal(ours$df, mapply(own_df, 1:3, c(15, 8, 12)), ignore_attr = TRUE, tolerance = 0.02)
  expect_identical(as_imputation_list(imputed)$imputations[[4]], completed(imputed, 4))
  skip_if_not_installed("mice")
  small <- kernel_impute(holey_file(), y ~ x1, m = 3)
  expect_equal(mice::complete(as_mids(small), 2), completed(small, 2), ignore_attr = TRUE)
})

test_that("Bjornstad's factor gives a repeated hot deck the variance of the respondents' mean", {
  file <- holey_file(400, missing = 0.5)
  repeated <- replicate(400, hotdeck_impute(file, y ~ 1), simplify = FALSE)
  expected <- var(file$y, na.rm = TRUE) / sum(!is.na(file$y))
  expect_close(c(vcov(rubin_variance(repeated, NULL, "mean", correction = "bjornstad"))), expected, 0.1)
  expect_lt(c(vcov(rubin_variance(repeated, NULL, "mean"))), 0.85 * expected)
  expect_refusal(rubin_variance(repeated[[1]]), "invalid_variance")
  expect_refusal(rubin_variance(rep(list(mean_impute(file, y ~ 1)), 2)), "invalid_variance")
})

test_that("a variable with the same imputed values in every file is refused", {
  file <- transform(holey_file(), z = replace(truth, 1:100, NA))
  pipe <- mean_impute(file, z ~ 1, ~w) |> kernel_impute(y ~ x1, m = 3)
  expect_s3_class(rubin_variance(pipe, ~y), "svyimpute_estimate")
  for (variables in list(NULL, ~z, ~ I(y + z))) {
    expect_refusal(rubin_variance(pipe, variables), "invalid_variance", "same imputed values")
  }
  expect_refusal(despite_predictions(rubin_variance(pipe, ~y, by = ~ I(z > 11))), "invalid_variance")
  once <- hotdeck_impute(file, z ~ 1, ~w)
  repeated <- replicate(3, hotdeck_impute(once, y ~ 1), simplify = FALSE)
  expect_s3_class(rubin_variance(repeated, ~y), "svyimpute_estimate")
  expect_refusal(rubin_variance(repeated, ~z), "invalid_variance", "same imputed values")
})

test_that("Bjornstad's factor is a variable's own by any route", {
  file <- transform(holey_file(), z = replace(truth, 1:200, NA))
  repeated <- replicate(3, hotdeck_impute(hotdeck_impute(file, z ~ 1, ~w), y ~ 1), simplify = FALSE)
  errors <- standard_errors(rubin_variance(repeated, ~ y + I(y + 0), correction = "bjornstad"))
  expect_equal(errors[1], errors[2])
})
