# The response is that of a normal regression, so that a bracket's distribution is known.
bracketed_file <- function(rows = 4000) {
  file <- data.frame(x = runif(rows))
  file$truth <- 50 + 20 * file$x + rnorm(rows, 0, 10)
  holes <- runif(rows) < 0.5
  file$y <- replace(file$truth, holes, NA)
  file$lower <- ifelse(holes, 15 * floor(file$truth / 15), NA)
  file$upper <- file$lower + 15
  file
}

test_that("a bracket gives draws from the truncated distribution, and predictions that are its mean", {
  file <- seeded(bracketed_file())
  holes <- file[is.na(file$y), ]
  centre <- 50 + 20 * holes$x
  ends <- (cbind(holes$lower, holes$upper) - centre) / 10
  mass <- pnorm(ends[, 2]) - pnorm(ends[, 1])
  imputed <- function(residuals) {
    x <- regression_impute(file, y ~ x, residuals = residuals, rules = ~ y >= lower & y < upper)
    completed(x)$y[is.na(file$y)]
  }
  for (residuals in c("random", "balanced")) {
    values <- seeded(imputed(residuals))
    expect_true(all(values > holes$lower & values < holes$upper))
    shares <- (pnorm((values - centre) / 10) - pnorm(ends[, 1])) / mass
    expect_gt(ks.test(shares, "punif")$p.value, 0.001)
  }
  means <- centre + 10 * (dnorm(ends[, 1]) - dnorm(ends[, 2])) / mass
  expect_lt(mean(abs(imputed("none") - means)), 0.25)
})

test_that("a bracket far beyond every residual is filled smoothly, and one of a single value gives it", {
  file <- transform(seeded(bracketed_file(400)), lower = ifelse(is.na(y), 1000, NA))
  values <- completed(regression_impute(file, y ~ x, residuals = "random", rules = ~ y >= lower))$y[is.na(file$y)]
  expect_true(all(values > 1000) && !anyDuplicated(values))
  expect_equal(completed(ratio_impute(file, y ~ x, rules = ~ y == lower))$y[is.na(file$y)], file$lower[is.na(file$y)])
})

test_that("a bound that the respondents obey too leaves the total unbiased, which plain truncation does not", {
  set.seed(1)
  file <- data.frame(x = rlnorm(6000))
  file$truth <- file$x * rexp(6000)
  file$y <- replace(file$truth, runif(6000) < 0.5, NA)
  holes <- is.na(file$y)
  expect_warning(free <- regression_impute(file, y ~ x, residuals = "balanced"), class = "svyimpute_warning_sign")
  free <- completed(free)$y[holes]
  bounded <- completed(regression_impute(file, y ~ x, residuals = "balanced", rules = ~ y >= 0))$y[holes]
  expect_true(all(bounded > 0))
  expect_close(mean(bounded), mean(free), 0.02)
  expect_gt(mean(free[free >= 0]) / mean(free), 1.15)
})

test_that("bounds that no value comes near change no prediction", {
  file <- holey_file()
  for (name in c("am_impute", "regression_impute", "mean_impute", "ratio_impute", "multiply_robust_impute")) {
    run <- function(...) completed(imputer_entries()[[name]]$run(file, weights = ~w, ...))$y
    expect_equal(run(rules = ~ y > -1000 & y <= 1000 + x1), run())
  }
})

test_that("bounds may be lists, conditional, proportional, whole or reported values", {
  file <- transform(holey_file(), band = as.integer(g), hours = 1 + x2)
  holes <- is.na(file$y)
  impute <- function(...) completed(seeded(regression_impute(file, y ~ x1, residuals = "random", ...)))[holes, ]
  banded <- impute(rules = list(~ band != 2 | (y >= 11 & y <= 12), ~ y / hours <= 11.5))
  expect_true(all(abs(banded$y[banded$band == 2] - 11.5) <= 0.5) && any(abs(banded$y - 11.5) > 1))
  expect_true(all(banded$y / banded$hours <= 11.5))
  expect_equal(impute(rules = ~ abs(y - 8 - hours) <= 2)$y, impute(rules = ~ y >= 6 + hours & y <= 10 + hours)$y)
  expect_setequal(impute(rules = ~ y > 10 & y < 13, values = "integer")$y, c(11, 12))
  expect_lte(max(impute(rules = ~ y <= median(y))$y), median(file$y, na.rm = TRUE))
  dated <- transform(file, y = as.Date("2020-01-01") + y, start = as.Date("2020-01-10"))
  days <- completed(regression_impute(dated, y ~ x1, rules = ~ y >= start + 1 & y < as.Date("2020-01-13")))$y[holes]
  expect_true(all(days >= as.Date("2020-01-11") & days < as.Date("2020-01-13")))
  observed <- impute(rules = ~ y >= 10 + x2 & y <= 12, values = "observed")
  expect_true(all(observed$y %in% file$y & observed$y >= 10 + observed$x2 & observed$y <= 12))
})

test_that("a respondent that breaks a rule keeps its value and stays out of the fit", {
  file <- holey_file()
  file$y[which(!is.na(file$y))[1]] <- -5000.5
  x <- regression_impute(file, y ~ x1, rules = ~ y >= -100)
  expect_equal(completed(x)$y, completed(regression_impute(file, y ~ x1, exclude = ~ y < -100))$y)
  expect_identical(min(completed(x)$y), -5000.5)
})

test_that("rules that a model cannot meet are named", {
  file <- transform(holey_file(), z = replace(truth, 1:150, NA), cap = replace(rep(99, 300), which(is.na(y))[1], -1))
  expect_refusal(regression_impute(file, y ~ x1, rules = ~ y >= 5 & y <= 99 & y < 3), "contradiction", "y >= 5.*y < 3")
  expect_refusal(regression_impute(file, y ~ x1, rules = ~ y %% 2 == 0), "formula", "no bound")
  expect_refusal(regression_impute(file, y ~ x1, rules = ~ y >= 0 & y <= cap), "unresolved", "no value meets")
  kept <- regression_impute(file, y ~ x1, rules = ~ y >= 0 & y <= cap, unresolved = "keep")
  expect_identical(which(is.na(completed(kept)$y)), which(file$cap < 0))
  expect_refusal(regression_impute(transform(file, y = y > 11), y ~ x1, rules = ~y), "type", "categorical")
  expect_warning(regression_impute(file, y + z ~ x1, rules = ~ y <= z), class = "svyimpute_warning_rules_not_met")
  expect_refusal(analytic_variance(regression_impute(file, y ~ x1, rules = ~ y >= 0)), "invalid_variance")
})

test_that("a sign that no respondent has gets a warning, unless a rule allows it", {
  file <- seeded(transform(data.frame(x = runif(200)), y = pmax(0, round(100 * (x - 0.4) + rnorm(200, 0, 10)))))
  file$y[1:50] <- NA
  warning <- expect_warning(x <- regression_impute(file, y ~ x), "negative", class = "svyimpute_warning_sign")
  expect_identical(warning$rows, which(completed(x)$y < 0))
  expect_warning(regression_impute(transform(file, y = -y), y ~ x), "positive", class = "svyimpute_warning_sign")
  expect_silent(regression_impute(file, y ~ x, rules = ~ y >= -100))
})

test_that("the bootstrap has the variance of a bounded model, also in a census", {
  skip_on_cran()
  population <- seeded(transform(data.frame(x = runif(400)), truth = (1 + 2 * x) * rexp(400)))
  for (size in c(100, 400)) {
    treat <- function() {
      regression_impute(holey_sample(population, size, 0.5), y ~ x, residuals = "random", rules = ~ y >= 0)
    }
    seeded(expect_calibrated(treat, boot_with(60), sum(population$truth), runs = 40, points = 600))
  }
})
