test_that("without its features and with one pool, it is a Polya urn", {
  file <- data.frame(y = c(0, 1, rep(NA, 6)))
  imputed <- suppressWarnings(seeded(kernel_impute(file, y ~ 1, m = 1000, k = 8)))
  ones <- colSums(matrix(donor_probabilities(imputed)$donor == 2, 6, byrow = TRUE))
  expect_frequencies(tabulate(ones + 1, 7), rep(1 / 7, 7), 1000)
})

test_that("Epanechnikov probabilities and the Lagrange adjustment show in the draws", {
  file <- data.frame(x = c(-1, 2, 3, 4, 0), y = c(1:4, NA))
  counts <- function(...) {
    imputed <- seeded(kernel_impute(file, y ~ x, m = 1000, k = 3, reorient = FALSE, shrink = FALSE, ...))
    tabulate(donor_probabilities(imputed)$donor, 4)
  }
  expect_frequencies(counts(lagrange = FALSE), c(15, 12, 7, 0) / 34, 1000)
  file$x[2] <- 0.5
  expect_lt(abs(sum(counts(epanechnikov = FALSE) * file$x[1:4]) / 1000), 0.1)
})

test_that("the features remove most of the bias at the boundary", {
  set.seed(2)
  x <- runif(3000)
  file <- data.frame(x, y = replace(exp(3 * x), runif(3000) > 0.95 - 0.93 * x, NA))
  bias <- function(imputed) mean(completed(imputed)$y - exp(3 * x))
  expect_lt(abs(bias(kernel_impute(file, y ~ x, m = 1, k = 60))), 0.5 * abs(bias(knn_impute(file, y ~ x, k = 60))))
})

test_that("external donors serve without joining the file", {
  file <- data.frame(x = c(1, 2, 9), y = factor(c("low", "low", NA)))
  attr(file$x, "label") <- "Size"
  external <- data.frame(x = c(8, 7, 10), y = c("high", NA, "high"), other = 1)
  imputed <- kernel_impute(file, y ~ x, m = 3, k = 2, external = external)
  expect_identical(completed(imputed, 2), within(file, y <- factor(c("low", "low", "high"), c("low", "high"))))
  expect_true(donors(imputed)$donor %in% 4:5)
  expect_equal(unname(coef(rubin_variance(imputed))), c(2, 1))
  expect_draws(plot(imputed))
  expect_refusal(boot_variance(imputed), "invalid_variance", "rubin_variance")
  expect_refusal(kernel_impute(file, y ~ x, external = external["x"]), "column")
})

test_that("every file meets a known total, or the total is refused", {
  file <- holey_file()
  goal <- sum(file$w * file$truth) * 1.01
  totals <- function(total) {
    imputed <- kernel_impute(file, y ~ x1 | g, ~w, m = 4, total = total)
    vapply(1:4, function(which) sum(file$w * completed(imputed, which)$y), numeric(1))
  }
  expect_close(totals(goal), rep(goal, 4), 0.001)
  expect_true(all(totals(c(goal, Inf)) >= goal))
  expect_refusal(totals(2 * goal), "fit", "known total")
})
