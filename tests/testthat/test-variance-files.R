test_that("a replicate is compared with the sample by the names of its levels and domains", {
  imputed <- mean_impute(data.frame(y = c(1, 2, 3, 4, NA), w = 1:5), y ~ 1, ~w)
  file <- completed(imputed)
  deviation <- function(variables, statistic, by, values) {
    question <- despite_predictions(read_question(imputed, variables, statistic, by))
    question$deviation(replace(file, "y", list(values)), 1:5, TRUE)
  }
  # The sample has the values 1, 2, 3, 4, 3. The replicate loses the first and gains one that the sample lacks.
  moved <- c(0, 2, 2, 4, 3)
  expect_equal(deviation(~ letters[y + 1], "total", NULL, moved), c(-1, 3, -3, 0))
  expect_equal(deviation(~ letters[y + 1], "mean", NULL, moved), c(-1, 3, -3, 0) / 15)
  expect_equal(deviation(~w, "total", ~y, moved), c(-1, 9, -9, 0))
  expect_equal(deviation(~w, "mean", ~y, moved), c(NaN, 13 / 5 - 2, 5 - 34 / 8, 0))
  expect_refusal(deviation(~ ifelse(y > 0, y, "none"), "mean", NULL, moved), "type", "numeric in one file")
})

test_that("domains are read again when their columns change", {
  read <- domain_reader(~ I(y > 1))
  expect_equal(read(data.frame(y = c(1, 2, 2)))$values, c(1, 2, 2))
  expect_equal(read(data.frame(y = c(2, 1, 2)))$values, c(2, 1, 2))
})
