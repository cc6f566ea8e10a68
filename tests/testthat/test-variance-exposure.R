# The twenty largest firms are all in the sample.
firms <- function() {
  set.seed(1)
  file <- data.frame(staff = c(5000, 1200 / sqrt(1:19), runif(180, 5, 60)), size = rep(c(20, 3600), c(20, 180)))
  file$sales <- replace(file$staff * rgamma(200, 50), c(7, 12, 150:200), NA)
  file
}

firms_design <- function(file) {
  survey::svydesign(~1, strata = ~size, fpc = ~size, data = file)
}

test_that("a recipient far beyond the respondents is named if it carries much", {
  file <- firms()
  without_largest <- firms_design(transform(file, sales = replace(sales, 1, NA)))
  for (impute in c(knn_impute, pmm_impute, chained_impute)) {
    found <- with_checks(boot_variance(impute(without_largest, sales ~ staff), replicates = 30))
    expect_equal(found$warnings$extrapolation$rows, 1)
    with_largest <- impute(firms_design(file), sales ~ staff)
    expect_false("extrapolation" %in% warning_kinds(boot_variance(with_largest, replicates = 30)))
  }
  # No single row moves a median, and another domain does not hold it.
  x <- knn_impute(without_largest, sales ~ staff)
  expect_length(warning_kinds(analytic_variance(x, statistic = "quantile")), 0)
  by_size <- with_checks(analytic_variance(x, by = ~ I(staff > 50)))$warnings$extrapolation
  expect_match(conditionMessage(by_size), "the\\s+estimate\\s+\"TRUE\"")
})

test_that("an unusual donor is named with its heavy recipients", {
  file <- transform(firms(), district = replace(c(1:149, 70:120), 160, 1.1))
  found <- with_checks(analytic_variance(knn_impute(firms_design(file), sales ~ district)))$warnings$heavy_donor
  expect_equal(found[c("donors", "rows")], list(donors = 1, rows = 160))
  within_strata <- knn_impute(firms_design(file), sales ~ district | size)
  expect_false("heavy_donor" %in% warning_kinds(analytic_variance(within_strata)))
})
