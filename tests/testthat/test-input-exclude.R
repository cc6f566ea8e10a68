outlying_file <- function() {
  file <- holey_file(120)
  file$y[which(!is.na(file$y))[1:2]] <- c(5000.5, 7000.5)
  file
}

test_that("every imputer keeps an excluded value, and neither donates it nor fits it", {
  file <- outlying_file()
  is_outlier <- file$y %in% c(5000.5, 7000.5)
  for (entry in imputer_entries()) {
    values <- completed(seeded(entry$run(file, weights = ~w, exclude = ~ y > 1000)))$y
    expect_identical(values[is_outlier], file$y[is_outlier])
    expect_lt(max(values[!is_outlier]), 40)
  }
})

test_that("a fit is that of the other rows, and a hole in an excluded row is filled", {
  file <- holey_file()
  x <- regression_impute(file, y ~ x1, ~w, exclude = ~ g == "a")
  expected <- predict(lm(y ~ x1, file, g != "a", weights = w), file)
  expect_equal(completed(x)$y[is.na(file$y)], unname(expected[is.na(file$y)]))
  expect_output(print(x), "rows excluded")
  expect_equal(predict(x, transform(file[1:3, ], y = NA_real_))$y, unname(expected[1:3]))
})

test_that("replicates exclude the same rows, in every route", {
  file <- transform(outlying_file(), a = replace(x1, 1:10, NA), home = rep(1:60, each = 2))
  largest <- function(data, weights) max(data$y[is.na(file$y)])
  first <- suppressWarnings(hotdeck_impute(file, a ~ 1))
  for (x in suppressWarnings(list(
    hotdeck_impute(file, y ~ 1, exclude = ~ y > 1000), regression_impute(first, y ~ a, exclude = ~ y > 1000),
    regression_impute(first, y ~ a, exclude = ~ y > 1000 + a),
    chained_impute(file, y + a ~ x2, exclude = list(y = ~ y > 1000))
  ))) {
    expect_lt(standard_errors(despite_predictions(seeded(boot_variance(x, statistic = largest, replicates = 30)))), 5)
  }
  grouped <- suppressWarnings(mean_impute(file, y ~ 1, per = ~home, exclude = ~ y > 1000))
  expect_lt(max(completed(grouped)$y[!file$home %in% file$home[which(file$y > 1000)]]), 40)
})

test_that("an `exclude` that is no condition, or that leaves nobody, is refused", {
  file <- holey_file()
  expect_refusal(knn_impute(file, y ~ x1, exclude = ~x1), "argument", "condition")
  expect_refusal(knn_impute(file, y ~ x1, exclude = ~ y > -100), "no_respondents", "exclude")
})
