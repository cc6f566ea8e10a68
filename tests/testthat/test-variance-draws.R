test_that("only slow draws that are a small part of the variance are repeated less often", {
  expect_equal(draws_wanted(effort = 5e5, shares = 0.01), 300)
  expect_equal(vapply(c(0.01, 1 / 16, 0.3), function(share) draws_wanted(1e7, c(share, 0, NaN)), 1), c(25, 79, 300))
})

test_that("draws that vary more than the unseen values are made again in full", {
  file <- seeded(data.frame(matrix(rnorm(300 * 30), 300)))
  file$y <- replace(rowSums(file), 1:100, NA)
  imputed <- check_treated(seeded(suppressWarnings(balanced_knn_impute(file, y ~ ., k = 30))))
  imputed <- with_tables(imputed)
  question <- read_question(imputed, NULL, "total", NULL)
  drawn <- function(count) draw_covariance(imputed, question, imputed$steps, count, c(1, 2))
  beside <- function(rest) {
    sums <- list(recipients = list(removed = 0, kept = 0))
    imputation_covariance(imputed, question, imputed$steps, sums, matrix(rest), c(1, 2))
  }
  # Each draw takes 100 * 30 * 30^2 operations.
  expect_identical(beside(1e12), drawn(ceiling(2e8 / 2.7e6)))
  expect_identical(beside(1e-6), drawn(300))
})
