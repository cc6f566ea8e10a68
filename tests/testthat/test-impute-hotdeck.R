test_that("every selection gives each donor its share", {
  file <- data.frame(y = c(1, 5, 2, 8, NA, NA, NA), w = c(4, 3, 2, 1, 1, 2, 6))
  for (selection in c("with_replacement", "without_replacement", "balanced")) {
    drawn <- seeded(replicate(500, donors(hotdeck_impute(file, y ~ 1, ~w, selection))$donor))
    expect_frequencies(apply(drawn, 1, tabulate, 4), rep(4:1 / 10, 3), 500)
  }
  expect_equal(donor_probabilities(hotdeck_impute(file, y ~ 1, ~w))$probability, rep(4:1 / 10, 3))
  expect_equal(donor_probabilities(hotdeck_impute(file, y ~ 1, ~w, weighted = FALSE))$probability, rep(0.25, 12))
})

test_that("without replacement, uses differ by at most one", {
  file <- holey_file(300, missing = 0.7)
  uses <- tabulate(donors(hotdeck_impute(file, y ~ 1, selection = "without_replacement"))$donor, 300)
  expect_identical(diff(range(uses[!is.na(file$y)])), 1L)
})

test_that("balancing within domains removes most of their imputation variance", {
  file <- transform(holey_file(600), band = cut(y, 3))
  for (target in list(y ~ 1, band ~ 1)) {
    variance <- function(...) {
      variance_components(boot_variance(hotdeck_impute(file, target, ~w, ...), by = ~g))$imputation
    }
    expect_gt(min(variance() / variance("balanced", domains = ~g)), 10)
  }
  expect_refusal(hotdeck_impute(file, y ~ 1, domains = ~g), "argument")
  expect_refusal(hotdeck_impute(file, y ~ x1), "type")
})

test_that("hot deck has its textbook variance", {
  sample <- seeded(holey_sample(holey_file(1000), 400))
  y <- na.omit(sample$variables$y)
  expected <- (1 / length(y) - 1 / 1000 + (400 - length(y)) / 400^2) * var(y)
  estimate <- boot_variance(hotdeck_impute(sample, y ~ 1), statistic = "mean", replicates = 4000)
  expect_close(c(vcov(estimate)), expected, 0.08)
})
