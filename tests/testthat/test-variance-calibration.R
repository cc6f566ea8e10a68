test_that("a calibrated design is calibrated again in each replicate", {
  schools <- api_data("apipop")
  design <- survey::svydesign(ids = ~1, fpc = ~fpc, data = api_data("apisrs"))
  margins <- list(xtabs(~awards, schools), xtabs(~stype, schools))
  calibrated <- list(
    survey::postStratify(design, ~awards, margins[[1]]),
    survey::rake(design, list(~awards, ~stype), margins),
    survey::calibrate(design, ~ awards + api99, colSums(model.matrix(~ awards + api99, schools)))
  )
  for (design in calibrated) {
    estimate <- seeded(boot_variance(am_impute(design, api00 ~ 1), ~ api00 + awards, replicates = 2000))
    expect_close(standard_errors(estimate)[1], standard_errors(survey::svytotal(~api00, design)), 0.07)
    expect_lt(standard_errors(estimate)[2], 0.01)
  }
})

school_sample <- function() {
  survey::svydesign(ids = ~1, fpc = ~fpc, data = api_data("apisrs"))
}

# The jackknife of a design after `calibrate` is survey's own jackknife, calibrated in the same way.
expect_as_replicated <- function(calibrate, tolerance = 1e-4) {
  theirs <- survey::svytotal(~api00, calibrate(survey::as.svrepdesign(school_sample(), mse = TRUE)))
  ours <- jackknife_variance(mean_impute(calibrate(school_sample()), api00 ~ 1))
  expect_close(standard_errors(ours), standard_errors(theirs), tolerance)
}

test_that("replicates keep a calibration's variances, as the ratio estimator needs", {
  students <- sum(api_data("apipop")$api.stu)
  expect_as_replicated(function(design) survey::calibrate(design, ~ 0 + api.stu, students, variance = 1))
  expect_as_replicated(function(design) survey::calibrate(design, ~api.stu, c(6194, students), variance = c(0, 1)))
})

test_that("a subset of a calibrated design is calibrated as the whole was", {
  schools <- api_data("apipop")
  expect_as_replicated(function(design) subset(survey::calibrate(design, ~api99, c(6194, sum(schools$api99))), ell > 5))
  expect_as_replicated(function(design) subset(survey::postStratify(design, ~stype, xtabs(~stype, schools)), ell > 5))
})

test_that("calibrations are repeated in their order, and the linearisation warns that it ignores the order", {
  schools <- transform(api_data("apipop"), high = api99 > 630)
  twice <- function(design) {
    design <- survey::postStratify(update(design, high = api99 > 630), ~high, xtabs(~high, schools))
    survey::calibrate(design, ~api99, c(6194, sum(schools$api99)))
  }
  expect_as_replicated(twice, 0.01)
  imputed <- mean_impute(twice(school_sample()), api00 ~ 1)
  expect_warning(estimate <- analytic_variance(imputed), class = "svyimpute_warning_calibration_order")
  expect_equal(standard_errors(estimate), standard_errors(survey::svytotal(~api00, twice(school_sample()))))
})

test_that("what cannot be calibrated again is refused with a way forward", {
  file <- transform(holey_file(), p = 1 / w)
  poisson <- survey::svydesign(~1, probs = ~p, pps = survey::poisson_sampling(file$p), data = file)
  poisson$postStrata <- survey::calibrate(survey::svydesign(~1, probs = ~p, data = file), ~1, 900)$postStrata
  cut <- mean_impute(suppressWarnings(subset(poisson, x1 > 0)), y ~ 1)
  expect_refusal(analytic_variance(cut), "calibrated", "by")
  expect_refusal(boot_variance(cut), "calibrated", "by")
  staged <- survey::svydesign(~ psu + id, fpc = ~ N1 + N2, data = seeded(staged_file(TRUE))[c(TRUE, FALSE), ] |>
    transform(N1 = 400, N2 = 20))
  expect_refusal(boot_variance(mean_impute(cluster_calibration(staged), y ~ 1)), "calibrated", "analytic_variance")
})
