domain_file <- function(rows = 1200, domains = 30) {
  file <- holey_file(rows)
  transform(
    file,
    domain = sample(domains, rows, TRUE), stratum = rep(1:6, each = rows / 6), unit = rep(1:60, each = rows / 60),
    row = seq_len(rows), units = 25, size = rows, class = factor(sample(2, rows, TRUE))
  )
}

# It has too many rows and domains for the residuals of a calibration to be left to survey.
long_domain_file <- function() {
  domain_file(6000, ceiling(survey_residual_cells / 5900))
}

domain_designs <- function(file) {
  clustered <- survey::svydesign(~unit, strata = ~stratum, weights = ~w, data = file)
  two_stage <- survey::svydesign(~ unit + row, strata = ~stratum, fpc = ~ units + size, data = file)
  list(
    survey::svydesign(~1, strata = ~g, weights = ~w, data = file), clustered, two_stage,
    two_stage[file$x2 > 0.2 & file$unit %% 7 != 0, ], survey::as.svrepdesign(clustered)
  )
}

calibrated_designs <- function(file) {
  design <- survey::svydesign(~unit, strata = ~stratum, weights = ~w, data = file)
  totals <- list(data.frame(g = c("a", "b", "c"), Freq = nrow(file)), data.frame(class = 1:2, Freq = 1.5 * nrow(file)))
  post_stratified <- survey::postStratify(design, ~g, totals[[1]])
  list(
    survey::calibrate(design, ~ x1 + x2, nrow(file) * c(3, 0, 1.5)), post_stratified,
    survey::rake(design, list(~g, ~class), totals),
    survey::calibrate(post_stratified, ~x1, nrow(file) * c(3, 0))[file$x2 > 0.2, ]
  )
}

# The covariance of the domains' totals after a weighted regression, with a column for each domain. It leaves out what
# a finite population correction removes from the nonresponse variance.
literal_covariance <- function(design) {
  file <- design$variables
  weights <- stats::weights(design, "sampling")
  is_reported <- !is.na(file$y)
  regressors <- model.matrix(~ x1 + x2, file)
  fit <- lm.wfit(regressors[is_reported, ], file$y[is_reported], weights[is_reported])
  fitted <- drop(regressors %*% fit$coefficients)
  residuals <- ifelse(is_reported, file$y - fitted, 0)
  members <- outer(file$domain, sort(unique(file$domain)), "==")
  gains <- regressors %*% solve(
    crossprod(regressors * weights * is_reported, regressors), crossprod(regressors * weights * !is_reported, members)
  )
  inflation <- sqrt(sum(is_reported) / (sum(is_reported) - 3) * (1 - 3 / nrow(file)))
  unname(vcov(survey::svytotal(members * fitted + inflation * (members + gains) * residuals, design)))
}

test_that("the domains of a regression have the covariance of their linearised variables written out", {
  file <- long_domain_file()
  for (design in c(domain_designs(file)[2], calibrated_designs(file)[1:2])) {
    estimate <- analytic_variance(regression_impute(design, y ~ x1 + x2, weighted = TRUE), by = ~domain)
    expect_equal(unname(vcov(estimate)), literal_covariance(design))
  }
})

test_that("without holes, many domains have survey's covariance", {
  designs <- c(domain_designs(domain_file()), calibrated_designs(long_domain_file()))
  for (design in lapply(designs, update, y = truth)) {
    own <- design$variables
    expected <- vcov(survey::svytotal(outer(own$domain, seq_len(max(own$domain)), "==") * own$y, design))
    estimate <- analytic_variance(mean_impute(design, y ~ 1), by = ~domain)
    expect_equal(vcov(estimate), expected, ignore_attr = TRUE)
  }
})

test_that("a long file leaves the residuals of a calibration to Rust, unless a unit is lonely", {
  design <- calibrated_designs(domain_file())[[3]]
  layout <- design_stages(design, 1200)
  expect_null(calibrated_layout(design, layout, 30))
  expect_identical(calibrated_layout(design, layout, 3000)$calibrations$order, rep(1:2, 10))
  layout$stages[[1]]$is_lonely[1] <- TRUE
  expect_null(calibrated_layout(design, layout, 3000))
})

test_that("a domain has the same variance and bias among many domains as beside one other", {
  design <- domain_designs(transform(domain_file(), high = factor(y > 11), size_measure = 1 + x2))[[3]]
  imputations <- list(
    regression_impute(design, y ~ x1 | class, residuals = "random"), am_impute(design, y ~ x1, basis_size = 4),
    regression_impute(design, high ~ x1, residuals = "random"), ratio_impute(design, y ~ size_measure),
    hotdeck_impute(design, y + high ~ 1), auxiliary_impute(design, y ~ truth), pmm_impute(design, y ~ x1 + x2),
    multiply_robust_impute(design, y ~ 1, outcome = list(~x1, ~x2), response = ~x1)
  )
  frameworks <- list(list(), list(approach = "two_phase"), list(model = "response", response_cluster = ~unit))
  for (imputed in imputations) {
    for (framework in frameworks[seq_len(3 - any_step(imputed$steps, ignores_respondents))]) {
      first_domain <- function(by) {
        found <- with_checks(seeded(do.call(analytic_variance, c(list(imputed, by = by), framework))))$value
        cbind(found$components, found$details[c("bias", "bias_se")])[found$keys[[2]] == 1, ]
      }
      expect_equal(first_domain(~domain), first_domain(~ pmin(domain, 2)), ignore_attr = TRUE)
    }
  }
})

test_that("values far from zero lose no digits in a stratum's mean", {
  design <- domain_designs(transform(domain_file(), y = truth, far = truth + 1e9, w = 3))[[1]]
  variances <- diag(vcov(analytic_variance(mean_impute(design, y ~ 1), ~ y + far)))
  expect_equal(variances[[2]], variances[[1]], tolerance = 1e-6)
})

test_that("sums over a file of several blocks are those of survey", {
  file <- transform(holey_file(70000), y = truth)
  design <- survey::svydesign(~1, weights = ~w, data = file)
  estimate <- analytic_variance(mean_impute(design, y ~ 1), statistic = "mean", by = ~g)
  expected <- survey::svyby(~y, ~g, design, survey::svymean, deff = TRUE)
  expect_equal(coef(estimate), coef(expected))
  expect_equal(standard_errors(estimate), expected$se)
  expect_equal(standard_errors(estimate)^2 / estimate$details$simple_variance, expected$DEff.y)
})
