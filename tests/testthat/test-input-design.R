# A regression calibration to a far mean, which makes a tenth of the weights negative and others nearly zero.
overcalibrated <- function(convert = identity) {
  file <- transform(holey_file(200), w = 10, responded = runif(200) < 0.7)
  file$size <- 20 * file$x2
  survey::calibrate(convert(survey::svydesign(~1, weights = ~w, data = file)), ~size, c(2000, 2000 * 14.5))
}

test_that("negative weights count in estimates, and neither donate nor enter a fit", {
  design <- overcalibrated()
  file <- transform(design$variables, final = weights(design))
  expect_gt(sum(file$final < 0 & is.na(file$y)), 0)
  nearest <- knn_impute(design, y ~ x1)
  expect_true(all(file$final[donors(nearest)$donor] > 0))
  expect_equal(unname(coef(analytic_variance(nearest))), sum(file$final * completed(nearest)$y))
  fit <- lm(y ~ x1, file[file$final > 0, ], weights = final)
  expect_equal(completed(regression_impute(design, y ~ x1))$y[is.na(file$y)], unname(predict(fit, file))[is.na(file$y)])
  expect_equal(
    standard_errors(analytic_variance(knn_impute(design, truth ~ x1))),
    standard_errors(survey::svytotal(~truth, design))
  )
  expect_refusal(response_weights(design, responded ~ size, weighted = FALSE), "weights", "negative")
  response <- suppressWarnings(glm(responded ~ size, quasibinomial, file[file$final > 0, ], weights = final))
  expect_equal(
    weights(response_weights(design, responded ~ size)),
    unname(file$final * file$responded / predict(response, file, type = "response")), tolerance = 1e-6
  )
})

test_that("a donor whose weight is nearly zero does not blow up the variance", {
  for (design in list(overcalibrated(), overcalibrated(survey::as.svrepdesign))) {
    for (treated in list(design, response_weights(design, responded ~ size))) {
      reference <- standard_errors(analytic_variance(regression_impute(treated, y ~ x1), statistic = "mean"))
      imputed <- pmm_impute(treated, y ~ x1)
      for (variance in list(analytic_variance, boot_variance, jackknife_variance)) {
        expect_close(standard_errors(variance(imputed, statistic = "mean")), reference, 0.35)
      }
    }
  }
})

test_that("negative weights that no calibration made are refused", {
  file <- transform(holey_file(), w = replace(w, 7, -1))
  expect_refusal(knn_impute(survey::svydesign(~1, weights = ~w, data = file), y ~ x1), "weights", "row 7")
})

two_phases <- function(file, method) {
  survey::twophase(list(~1, ~1), list(NULL, ~g), subset = ~second, data = file, method = method)
}

test_that("a two-phase design is imputed in its second phase, and has an analytic variance", {
  file <- transform(holey_file(), second = runif(300) < c(0.4, 0.6, 0.8)[g])
  for (method in c("full", "approx")) {
    design <- two_phases(file, method)
    imputed <- knn_impute(design, y ~ x1)
    expect_identical(nrow(completed(imputed)), sum(file$second))
    naive <- survey::svymean(~y, suppressMessages(as_svydesign(imputed)))
    estimate <- analytic_variance(imputed, statistic = "mean")
    expect_equal(coef(estimate), coef(naive))
    expect_equal(variance_components(estimate)$naive, c(vcov(naive)))
    expect_gt(vcov(estimate), vcov(naive))
    expect_refusal(boot_variance(imputed), "design", "analytic_variance")
  }
})

test_that("a grouped design keeps its groups right through a reweighting", {
  skip_if_not_installed("srvyr")
  design <- srvyr::as_survey_design(transform(holey_file(), responded = !is.na(y)), weights = w)
  means <- function(design) srvyr::summarise(design, mean = srvyr::survey_mean(truth))
  reweighted <- function(design) as_svydesign(suppressMessages(response_weights(design, responded ~ x1)))
  expect_equal(means(reweighted(srvyr::group_by(design, g))), means(srvyr::group_by(reweighted(design), g)))
})
