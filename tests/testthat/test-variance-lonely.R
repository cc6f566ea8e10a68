# Fifteen strata of two units, less those named.
paired_design <- function(without = NULL, file = holey_file()) {
  file <- transform(file, stratum = rep(1:15, each = 20), psu = rep(1:30, each = 10))
  file$part <- ifelse(file$psu %in% c(1, 3, 5, 7, 9) | file$stratum %in% 11:13, "first", "second")
  survey::svydesign(~psu, strata = ~stratum, weights = ~w, data = file[!file$psu %in% without, ])
}

expect_lonely_as_survey <- function(design, by = NULL) {
  imputed <- mean_impute(design, truth ~ 1)
  for (statistic in c("total", "mean")) {
    estimator <- if (statistic == "total") survey::svytotal else survey::svymean
    theirs <- suppressWarnings(
      if (is.null(by)) estimator(~truth, design) else survey::svyby(~truth, by, design, estimator)
    )
    errors <- function(variance, ...) standard_errors(seeded(variance(imputed, NULL, statistic, by, ...)))
    expect_close(errors(analytic_variance), c(survey::SE(theirs)), 1e-8)
    expect_close(errors(jackknife_variance), c(survey::SE(theirs)), if (statistic == "total") 1e-8 else 0.05)
    expect_close(errors(boot_variance, replicates = 4000), c(survey::SE(theirs)), 0.05)
  }
}

test_that("a lonely unit varies about what the installed survey centres it on", {
  withr::local_options(survey.lonely.psu = "adjust")
  design <- paired_design(without = c(26, 28, 30))
  expect_lonely_as_survey(design)
  expect_lonely_as_survey(design, ~part)
  total <- function(data, weights) sum(weights * data$truth)
  expect_close(
    standard_errors(jackknife_variance(mean_impute(design, truth ~ 1), statistic = total)),
    standard_errors(survey::svytotal(~truth, design)), 1e-8
  )
})

test_that("a domain averages over its own strata", {
  withr::local_options(survey.lonely.psu = "average")
  expect_lonely_as_survey(paired_design(without = c(26, 30)), ~part)
})

test_that("survey.adjust.domain.lonely holds in subsets and in domains, by any route", {
  for (rule in c("adjust", "average")) {
    withr::local_options(survey.lonely.psu = rule, survey.adjust.domain.lonely = TRUE)
    expect_lonely_as_survey(subset(paired_design(), part == "second"))
    expect_lonely_as_survey(paired_design(), ~part)
    imputed <- regression_impute(paired_design(), y ~ x1)
    expect_equal(
      standard_errors(jackknife_variance(imputed, ~ I(y + 0), by = ~part)),
      standard_errors(jackknife_variance(imputed, ~y, by = ~part))
    )
    expect_warning(
      jackknife_variance(imputed, statistic = function(data, weights) sum(weights * data$y), by = ~part),
      class = "svyimpute_warning_lonely_psu"
    )
  }
})

test_that("a unit taken with certainty still has the variance of its nonresponse", {
  file <- transform(holey_file(), stratum = c(rep(1, 200), rep(2, 100)), psu = c(rep(1, 200), 2:101), size = 1e6)
  errors <- function(file) {
    design <- survey::svydesign(~psu, strata = ~stratum, weights = ~w, fpc = ~size, data = file)
    standard_errors(analytic_variance(mean_impute(design, y ~ stratum > 1), by = ~stratum))
  }
  take_all <- errors(transform(file, size = ifelse(stratum == 1, 1, size)))
  withr::local_options(survey.lonely.psu = "certainty")
  expect_gt(take_all[1], 0)
  expect_equal(errors(file), take_all)
})
