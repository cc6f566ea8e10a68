test_that("fractions sum to one and reproduce the respondents' mean in each class", {
  file <- holey_file()
  imputed <- fractional_impute(file, y ~ g, ~w, m = 4)
  cells <- donor_probabilities(imputed)
  expect_equal(c(rowsum(cells$probability, cells$recipient)), rep(1, sum(is.na(file$y))))
  expected <- unname(coef(boot_variance(mean_impute(file, y ~ g, ~w), by = ~g, replicates = 2)))
  expect_equal(unname(coef(boot_variance(imputed, by = ~g, replicates = 2))), expected, tolerance = 1e-7)
  total <- function(data, weights) sum(weights * data$y)
  expect_equal(unname(coef(boot_variance(imputed, statistic = total, replicates = 9))), sum(expected))
  expect_identical(completed(imputed, 3)$y[is.na(file$y)], file$y[matrix(cells$donor, 4)[3, ]])
  expect_refusal(completed(imputed, 5), "argument")
  expect_refusal(mean_impute(imputed, x1 ~ I(y > 9)), "formula")
})

test_that("a fractional design carries the fractions and the units", {
  for (design in list(api_cluster_design(), survey::as.svrepdesign(api_cluster_design()))) {
    imputed <- fractional_impute(design, avg.ed ~ meals + ell)
    long <- as_svydesign(imputed)
    expect_identical(nrow(long$variables), 183L + 4L * 26L)
    expect_equal(coef(survey::svymean(~avg.ed, long)), coef(boot_variance(imputed, statistic = "mean")))
    expect_equal(vcov(survey::svytotal(~api00, long)), vcov(survey::svytotal(~api00, design)), ignore_attr = TRUE)
  }
})
