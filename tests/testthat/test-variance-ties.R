test_that("tied auxiliaries give no absurd standard errors", {
  for (kind in names(tied_files)) {
    errors <- vapply(77:88, tied_errors, numeric(6), kind)
    expect_lt(max(errors) / median(errors), 2)
  }
})

test_that("a recipient unlike all its neighbours is not extrapolated to", {
  set.seed(84)
  file <- tied_files$top_coded()
  file$y[runif(130) < 0.3] <- NA
  imputed <- knn_impute(file, y ~ age + sex)
  # With no relation to the auxiliaries, the respondents' own mean has this standard error, and a donor adds a little.
  expected <- 7 / sqrt(sum(!is.na(file$y)))
  for (variance in list(analytic_variance, boot_variance, jackknife_variance)) {
    expect_close(standard_errors(variance(imputed, statistic = "mean")), 1.15 * expected, 0.25)
  }
})
