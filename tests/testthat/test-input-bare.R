file <- holey_file(60)

test_that("a bare column name gets the remedy, in every argument that takes a column", {
  imputed <- knn_impute(file, y ~ x1)
  file$class <- file$g
  calls <- alist(
    knn_impute(file, y ~ x1, w), knn_impute(file, y ~ x1, weights = 1 / w), knn_impute(file, y ~ x1, applies = x2 > 0),
    knn_impute(file, y ~ x1, rules = y > 0), regression_impute(file, y ~ x1, variance = w), tidy(imputed, by = g),
    am_impute(file, y ~ x1, linear = x1), hotdeck_impute(file, y ~ 1, domains = class), plot_holes(file, y),
    response_weights(file, y ~ x1, instruments = x2),
    boot_variance(imputed, y), analytic_variance(imputed, by = class), stratified_cube(file, ~x1, x2),
    as_imputation(file, truth ~ 1, flag = is.na(y), method = "mean"), sample_stratified(10, g), sample_cluster(2, g),
    sample_pps(10, w), sample_poisson(10, w), respond_mar(x1), estimate_ratio(w),
    simulate_survey(file, truth, sample_srs(9), methods = estimate_ht())
  )
  for (call in calls) expect_refusal(eval(call), "argument", "= ~ ")
  expect_refusal(plot(imputed, variable = y), "argument", "variable = \"y\"")
})

test_that("a value from the workspace is used, with a warning if a column has its name", {
  own <- 2 * file$w
  expect_equal(mean_impute(file, y ~ 1, own)$weights, own)
  w <- own
  expect_warning(mean_impute(file, y ~ 1, w), "~ w", class = "svyimpute_warning_shadowed")
  expect_warning(mean_impute(file, y ~ 1, file$weight), class = "svyimpute_warning_absent_column")
  passing <- function(data, weights) mean_impute(data, y ~ 1, weights)
  expect_equal(passing(file, ~w)$weights, file$w)
})
