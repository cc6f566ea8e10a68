test_that("cells are pooled only as far as the minimum needs", {
  sizes <- c(10, 10, 10, 3, 3, 10, 8, 1, 2, 2)
  file <- data.frame(a = rep(c(1, 1, 2, 2, 2, 3, 3, 3, 4, 5), sizes), b = rep(c(1, 2, 1:3, 1:3, 1, 1), sizes), y = 1)
  classes <- imputation_classes(file, y ~ a + b, min_respondents = 4)
  expect_identical(as.integer(classes), rep(c(1:4, 4L, 5L, 6L, 6L, 7L, 7L), sizes))
  expect_identical(levels(classes)[4], "2, 2 + 2, 3")
  expect_refusal(imputation_classes(file, y ~ a, min_respondents = 100), "no_respondents")
})

test_that("minimum counts and rates hold for any data", {
  file <- transform(holey_file(), a = sample(c(1:6, NA), 300, TRUE), b = sample(5, 300, TRUE))
  classes <- imputation_classes(file, y ~ g + a + b, min_respondents = 7, min_rate = 0.6)
  expect_false(anyNA(classes))
  expect_gte(min(tapply(!is.na(file$y), classes, sum)), 7)
  expect_gte(min(tapply(!is.na(file$y), classes, mean)), 0.6)
})

test_that("score classes are quantiles or clusters of lm's and glm's predictions", {
  file <- holey_file()
  classes <- function(...) imputation_classes(file, y ~ x1 + x2, ~w, "score", ...)
  scores <- list(
    prediction = predict(lm(y ~ x1 + x2, file, weights = w), file),
    response = fitted(glm(!is.na(y) ~ x1 + x2, quasibinomial, file, weights = w))
  )
  for (score in names(scores)) {
    expect_equal(as.integer(classes(n = 4, score = score)), unname(ceiling(rank(scores[[score]]) / 75)))
  }
  clusters <- classes(n = 4, grouping = "kmeans")
  centres <- tapply(scores$prediction, clusters, mean)
  expect_identical(as.integer(clusters), unname(apply(abs(outer(scores$prediction, centres, "-")), 1, which.min)))
  expect_gt(nlevels(classes(n = 3, score = "both")), 3)
})
