curved_file <- function(rows = 500) {
  file <- holey_file(rows)
  file$truth <- sin(2 * file$x1) + cos(5 * file$x2) + as.integer(file$g) + rnorm(rows, sd = 0.3)
  file$y <- replace(file$truth, is.na(file$y), NA)
  file
}

# The largest difference from mgcv's predictions, in standard deviations of the target.
gap_to_mgcv <- function(imputed, formula, file, ...) {
  skip_if_not_installed("mgcv")
  holes <- is.na(file$y)
  fit <- do.call(mgcv::gam, list(formula, data = file, ...))
  max(abs(completed(imputed)$y[holes] - predict(fit, file[holes, ], type = "response"))) /
    sd(file$y, na.rm = TRUE)
}

test_that("imputed values are mgcv's, weighted and not", {
  file <- curved_file()
  formula <- y ~ s(x1) + s(x2) + g
  weighted <- am_impute(file, y ~ x1 + x2 + g, ~w)
  expect_lt(gap_to_mgcv(weighted, formula, file, weights = file$w), 1e-3)
  expect_lt(gap_to_mgcv(am_impute(file, y ~ x1 + x2 + g, ~w, weighted = FALSE), formula, file), 1e-3)
  fit <- mgcv::gam(formula, data = file, weights = w)
  expect_equal(summary(weighted)$classes$gcv, unname(fit$gcv.ubre), tolerance = 1e-6)
  expect_equal(summary(weighted)$classes$explained, summary(fit)$dev.expl, tolerance = 1e-4)
  expect_equal(summary(weighted)$terms$df, c(summary(fit)$edf, 2), tolerance = 1e-3)
})

test_that("skewed real auxiliaries agree with mgcv", {
  schools <- transform(api_data("apistrat"), y = replace(api00, seq(2, 200, 4), NA))
  imputed <- am_impute(schools, y ~ enroll + ell + mobility)
  expect_lt(gap_to_mgcv(imputed, y ~ s(enroll) + s(ell) + s(mobility), schools), 1e-3)
  frame <- transform(towns(), y = replace(RMT85, seq(3, 284, 4), NA))
  expect_lt(gap_to_mgcv(am_impute(frame, y ~ P85 + CS82), y ~ s(P85) + s(CS82), frame), 1e-2)
})

test_that("the basis can be sized, kept linear, and shrinks to few values", {
  file <- transform(curved_file(), five = round(4 * x2), two = as.double(w > 3))
  imputed <- am_impute(file, y ~ x1 + w + five + two, basis_size = c(x1 = 20), linear = ~w)
  expect_lt(gap_to_mgcv(imputed, y ~ s(x1, k = 20) + w + s(five, k = 5) + two, file), 1e-3)
  expect_refusal(am_impute(file, y ~ s(x1)), "formula", "mgcv")
  expect_refusal(am_impute(file, y ~ x1, basis_size = 2), "argument")
  expect_refusal(am_impute(file, y ~ x1, basis_size = c(x9 = 5)), "argument", "x9")
  expect_refusal(am_impute(file, y ~ x1, linear = ~x2), "argument", "x2")
})

test_that("more than 2,000 distinct values still agree closely", {
  file <- curved_file(6000)
  expect_lt(gap_to_mgcv(am_impute(file, y ~ x2 + g), y ~ s(x2) + g, file), 1e-2)
})

test_that("the curves and their bands are mgcv's", {
  skip_if_not_installed("mgcv")
  file <- curved_file()
  drawn <- plot(am_impute(file, y ~ x1 + x2))
  expect_draws(drawn)
  curve <- drawn$data[startsWith(drawn$data$panel, "x1"), ]
  fit <- mgcv::gam(y ~ s(x1) + s(x2), data = file)
  terms <- predict(fit, data.frame(x1 = curve$x, x2 = 0.5), type = "terms", se.fit = TRUE)
  expect_equal(curve$effect, unname(terms$fit[, 1]), tolerance = 1e-3)
  expect_equal(curve$se, unname(terms$se.fit[, 1]), tolerance = 1e-3)
})

test_that("a binary target gets a logistic fit", {
  file <- curved_file(1500)
  file$y <- replace(as.double(runif(1500) < plogis(2 * sin(2 * file$x1))), is.na(file$y), NA)
  expect_lt(gap_to_mgcv(am_impute(file, y ~ x1), y ~ s(x1), file, family = binomial), 0.03)
  linear <- am_impute(file, y ~ x1 + g, linear = ~x1)
  expect_lt(gap_to_mgcv(linear, y ~ x1 + g, file, family = binomial), 1e-5)
  file$answer <- factor(file$y, labels = c("no", "yes"))
  drawn <- completed(am_impute(file, answer ~ x1 + g, linear = ~x1))$answer
  expect_lt(abs(sum(drawn == "yes") - sum(completed(linear)$y)), 1)
  separated <- transform(file, y = replace(x1 > 0, is.na(y), NA))
  expect_gt(mean(completed(am_impute(separated, y ~ x1))$y == (file$x1 > 0)), 0.99)
  expect_refusal(am_impute(file, answer ~ x1, residuals = "none"), "argument")
  expect_refusal(am_impute(file, g ~ x1), "type")
})

test_that("units, offsets, row order and redundant terms change nothing", {
  file <- curved_file()
  expected <- completed(am_impute(file, y ~ x1 + x2, ~w))$y
  messy <- transform(file, y = 1e9 * y + 1e12, x1 = 1e-12 * x1, x2 = x2 + 1e6, w = 1e4 * w, twin = -x1)
  imputed <- am_impute(messy[500:1, ], y ~ x1 + x2 + twin, ~w)
  expect_equal((rev(completed(imputed)$y) - 1e12) / 1e9, expected, tolerance = 1e-5)
  expect_identical(summary(imputed)$dropped$auxiliary, "twin")
})

test_that("tiny classes and exact fits work", {
  expect_equal(completed(am_impute(data.frame(x = 1:2, y = c(7, NA)), y ~ x))$y, c(7, 7))
  line <- data.frame(x = 1:40, y = c(2 * 1:39, NA), flat = c(rep(3, 39), NA))
  expect_equal(completed(am_impute(line, y ~ x))$y[40], 80)
  expect_equal(completed(am_impute(line, flat ~ x))$flat[40], 3)
  expect_identical(summary(am_impute(line, y ~ x))$terms$extrapolated, 1L)
  small <- summary(am_impute(curved_file(45), y ~ x1 + x2 | g))$classes
  expect_true(all(small$df <= pmax(3, 2 / 3 * small$respondents) + 1e-6))
})

test_that("prediction error is below that of random forests on an additive relation", {
  skip_if_not_installed("randomForest")
  file <- curved_file()
  holes <- is.na(file$y)
  error <- function(values) sqrt(mean((values - file$truth)[holes]^2))
  ours <- error(completed(am_impute(file, y ~ x1 + x2 + g))$y)
  expect_lt(ours, error(predict(randomForest::randomForest(y ~ x1 + x2 + g, file[!holes, ]), file)))
  skip_if_not_installed("missForest")
  expect_lt(ours, error(missForest::missForest(file[c("y", "x1", "x2", "g")])$ximp$y))
})
