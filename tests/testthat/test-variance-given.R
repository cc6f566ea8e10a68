test_that("replicate weights give exactly survey's variances", {
  for (type in c("JK1", "bootstrap")) {
    design <- survey::as.svrepdesign(api_cluster_design(), type = type)
    ours <- boot_variance(balanced_knn_impute(design, api00 ~ 1), ~ api00 + stype, "mean")
    expect_equal(vcov(ours), vcov(survey::svymean(~ api00 + stype, design)), ignore_attr = TRUE)
  }
})

test_that("BRR and Fay weights are used as they are", {
  design <- survey::svydesign(
    ids = ~psu, strata = ~stratum, weights = ~w, nest = TRUE,
    data = transform(holey_file(), stratum = 1:6, psu = rep(1:2, each = 6))
  )
  for (rho in c(0, 0.5)) {
    replicated <- survey::as.svrepdesign(design, type = "Fay", fay.rho = rho, mse = TRUE)
    ours <- boot_variance(am_impute(replicated, truth ~ 1), statistic = "mean")
    expect_equal(standard_errors(ours), standard_errors(survey::svymean(~truth, replicated)))
  }
})

# A third of the rows each are taken for certain, with a fraction of a half, and of a hundredth.
three_fractions <- function() {
  file <- transform(holey_file(150), stratum = 1:3, size = c(50, 100, 5000))
  survey::svydesign(ids = ~1, strata = ~stratum, fpc = ~size, data = file)
}

test_that("the sampling fraction is read from the weights, and none where there is none", {
  fractions <- function(design, ...) given_plan(seeded(survey::as.svrepdesign(design, ...)))$fractions
  expect_equal(fractions(three_fractions(), "JKn"), rep(c(1, 0.5, 0), 50))
  expect_equal(fractions(three_fractions(), "mrbbootstrap", replicates = 200), rep(c(1, 0.5, 0), 50), tolerance = 0.02)
  plain <- survey::svydesign(ids = ~1, weights = ~ I(w^4 * (x2 > 0.1)), data = holey_file())
  expect_identical(fractions(plain, "subbootstrap", replicates = 500), numeric(300))
  expect_identical(fractions(plain, "JK1"), numeric(300))
})

test_that("replicate weights give the variance of the design that they came from, take-all strata included", {
  design <- three_fractions()
  errors <- function(design, variance) {
    standard_errors(seeded(variance(regression_impute(design, y ~ x1 | stratum), by = ~stratum)))
  }
  jackknife <- survey::as.svrepdesign(design, "JKn")
  expect_close(errors(jackknife, analytic_variance), errors(design, analytic_variance), 0.005)
  expect_close(errors(jackknife, boot_variance), errors(design, analytic_variance), 0.12)
})
