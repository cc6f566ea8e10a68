test_that("observed and integer values are the nearest to the predictions", {
  file <- transform(holey_file(), y = as.integer(round(3 * y)))
  holes <- is.na(file$y)
  fill <- function(values) completed(am_impute(file, y ~ x1, values = values))$y
  predicted <- fill("predicted")
  expect_type(predicted, "double")
  expect_identical(fill("integer"), as.integer(round(predicted)))
  nearest <- vapply(predicted, function(p) file$y[!holes][which.min(abs(file$y[!holes] - p))], integer(1))
  expect_identical(fill("observed"), nearest)
})

test_that("residuals are the respondents', drawn in proportion to their weights", {
  file <- data.frame(y = c(1, 2, 4, 9, rep(NA, 4000)), w = c(4, 3, 2, 1, seeded(runif(4000))))
  for (residuals in c("random", "balanced")) {
    filled <- completed(am_impute(file, y ~ 1, ~w, residuals = residuals))$y[-(1:4)]
    counts <- tabulate(match(round(filled, 9), file$y[1:4]))
    expect_gte(sum(counts), 3999)
    expect_frequencies(counts, 4:1 / 10, 4000)
  }
})

test_that("balanced residuals leave the total as predicted and restore the spread", {
  file <- holey_file(3000, missing = 0.6)
  fill <- function(residuals) completed(am_impute(file, y ~ x2, ~w, residuals = residuals))$y
  expect_equal(sum(file$w * fill("balanced")), sum(file$w * fill("none")), tolerance = 1e-12)
  expect_close(IQR(fill("balanced")), IQR(file$truth), 0.08)
  expect_lt(IQR(fill("none")), 0.7 * IQR(file$truth))
})

test_that("dates and labelled numbers keep their attributes; there are no donors", {
  skip_if_not_installed("haven")
  file <- holey_file()
  file$day <- as.Date("2020-01-01") + round(file$y)
  file$coded <- haven::labelled(as.integer(file$y * 10), c(none = 0L), label = "Hours")
  expect_s3_class(completed(am_impute(file, day ~ x1, values = "integer"))$day, "Date")
  coded <- completed(am_impute(file, coded ~ x1))$coded
  expect_identical(coded, haven::labelled(as.double(coded), c(none = 0), label = "Hours"))
  expect_refusal(donors(am_impute(file, y ~ x1)), "no_donors")
})
