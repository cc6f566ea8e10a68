unit_file <- function(rows = 400) {
  file <- holey_file(rows)
  file$responded <- runif(rows) < plogis(0.8 + 0.6 * file$x1)
  file$y <- replace(file$truth, !file$responded, NA)
  file
}

test_that("logistic propensities are glm's, weighted and not", {
  file <- unit_file()
  for (weighted in c(TRUE, FALSE)) {
    fit <- glm(responded ~ x1 + g, quasibinomial, file, weights = w^weighted, epsilon = 1e-14)
    result <- response_weights(file, responded ~ x1 + g, ~w, weighted = weighted)
    expect_equal(response_probabilities(result), unname(fitted(fit)), tolerance = 1e-8)
    expect_equal(weights(result), unname(file$responded * file$w / fitted(fit)), tolerance = 1e-8)
  }
})

test_that("weighting classes use their response rates, however response is given", {
  file <- unit_file()
  rates <- ave(file$w * file$responded, file$g) / ave(file$w, file$g)
  for (formula in list(responded ~ g, as.integer(responded) ~ 1 | g, !is.na(y) ~ g, y ~ g)) {
    expect_equal(response_probabilities(response_weights(file, formula, ~w, "classes")), rates)
  }
})

test_that("calibrated weights are those of survey and sampling", {
  skip_if_not_installed("sampling")
  file <- unit_file()
  own <- file$responded
  x <- model.matrix(~ x1 + g, file)
  design <- survey::svydesign(ids = ~1, weights = ~w, data = file[own, ])
  for (method in c("linear", "raking", "logit")) {
    bounds <- if (method == "logit") c(0.5, 3)
    calibrate <- function(data, ...) {
      weights(response_weights(data, responded ~ x1 + g, ~w, method, bounds = bounds, ...))[own]
    }
    theirs <- survey::calibrate(
      design, ~ x1 + g, colSums(file$w * x),
      calfun = method, bounds = bounds %||% c(-Inf, Inf), epsilon = 1e-12
    )
    expect_close(calibrate(file), weights(theirs), 1e-8)
    totals <- 1.05 * colSums(file$w * x)
    arguments <- list(x[own, ], file$w[own], totals, method = method)
    arguments$bounds <- bounds
    factors <- do.call(sampling::calib, arguments)
    unknown <- transform(file, x1 = replace(x1, !responded, NA))
    expect_close(calibrate(unknown, totals = rev(totals)), file$w[own] * factors, 1e-6)
  }
})

test_that("generalized calibration is that of sampling", {
  skip_if_not_installed("sampling")
  file <- unit_file()
  own <- file$responded
  x <- cbind(1, file$x1)
  for (method in c("linear", "raking")) {
    factors <- sampling::gencalib(
      x[own, ], cbind(1, file$y[own] - 11), file$w[own], colSums(file$w * x),
      method = method
    )
    result <- response_weights(file, responded ~ x1, ~w, method, instruments = ~y)
    expect_close(weights(result)[own], file$w[own] * factors, 1e-6)
    expect_identical(is.na(response_probabilities(result)), !own)
  }
})

test_that("trouble gets a classed condition and no NaN", {
  file <- unit_file()
  expect_refusal(response_weights(file, x1 < 0 ~ x1, method = "raking", totals = c(400, 40)), "no_solution")
  expect_refusal(response_weights(file, responded ~ x1, method = "logit", bounds = c(0.9, 1.1)), "no_solution")
  expect_refusal(response_weights(file, responded ~ x1 + x2, method = "linear", instruments = ~y), "no_solution")
  expect_refusal(response_weights(file, responded ~ I(2 * responded), method = "linear"), "no_solution")
  expect_warning(split <- response_weights(file, x1 < 0 ~ x1), class = "svyimpute_warning_separation")
  expect_false(anyNA(c(weights(split), response_probabilities(split))))
  file$rare <- seq_len(400) %in% c(which(file$responded)[1], which(!file$responded)[1:40])
  expect_warning(response_weights(file, responded ~ rare), class = "svyimpute_warning_extreme_weights")
  expect_refusal(response_weights(file, responded ~ I(!responded & x1 > 1)), "unresolved")
  expect_refusal(response_weights(file, responded ~ y), "missing")
  expect_refusal(response_weights(file, g ~ x1), "type")
  expect_refusal(response_weights(file, responded ~ x1, method = "classes"), "type")
  expect_refusal(response_weights(file, responded ~ x1, totals = 1:2), "argument")
  expect_refusal(response_weights(file, responded ~ x1, method = "linear", totals = c(x1 = 1)), "argument")
  expect_refusal(boot_variance(response_weights(file, responded ~ x1)), "argument", "variables")
})

test_that("the result prints, plots and goes to survey", {
  file <- unit_file()
  design <- survey::svydesign(ids = ~1, strata = ~g, weights = ~w, data = file)
  for (data in list(design, survey::as.svrepdesign(design, "bootstrap"))) {
    result <- response_weights(data, y ~ x1)
    expect_equal(coef(survey::svymean(~y, as_svydesign(result))), coef(analytic_variance(result, NULL, "mean")))
  }
  expect_output(print(summary(result)), "design_effect")
  expect_draws(plot(result))
})

test_that("unit nonrespondents are not imputed afterwards", {
  file <- transform(holey_file(), responded = runif(300) < 0.7)
  imputed <- am_impute(response_weights(file, responded ~ x1), y ~ x2)
  expect_identical(is_imputed(imputed)[, "y"], is.na(file$y) & file$responded)
})
