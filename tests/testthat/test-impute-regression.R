imputed_values <- function(imputed, name = "y") {
  completed(imputed)[[name]][is_imputed(imputed)[, name]]
}

test_that("regression imputation is lm's, with any variance coefficient and intercept", {
  file <- holey_file()
  by_lm <- function(formula, weights) {
    unname(predict(do.call(lm, list(formula, file, weights = weights)), file[is.na(file$y), ]))
  }
  expect_equal(imputed_values(regression_impute(file, y ~ x1 * g, ~w)), by_lm(y ~ x1 * g, file$w))
  expect_equal(imputed_values(regression_impute(file, y ~ x1, ~w, weighted = FALSE)), by_lm(y ~ x1, NULL))
  expect_equal(
    imputed_values(regression_impute(file, y ~ x1 + x2 - 1, ~w, variance = ~x2)),
    by_lm(y ~ x1 + x2 - 1, file$w / file$x2)
  )
  expect_refusal(regression_impute(file, y ~ x1, variance = ~x1), "argument", "positive")
})

test_that("mean, ratio and auxiliary values are those of a hand calculation", {
  file <- data.frame(y = c(2, 6, 1, NA, NA), x = c(1, 2, 0, 3, 0), w = c(1, 3, 2, 1, 1), g = c("a", "a", "b", "a", "b"))
  expect_equal(imputed_values(mean_impute(file, y ~ g, ~w)), c(5, 1))
  expect_equal(imputed_values(ratio_impute(file, y ~ x, ~w)), c(3 * 22 / 7, 0))
  expect_equal(imputed_values(auxiliary_impute(file, y ~ x)), c(3, 0))
  expect_equal(completed(auxiliary_impute(transform(file, y = NA_real_), y ~ x))$y, file$x)
  expect_refusal(mean_impute(file, y ~ x), "type")
  expect_refusal(ratio_impute(file, y ~ x + w), "formula")
  expect_refusal(ratio_impute(file, y ~ x | g), "fit", "sums to zero")
})

test_that("residuals are standardised by the variance coefficient", {
  file <- data.frame(x = c(1, 1, rep(9, 2000)), y = c(1, 3, rep(NA, 2000)))
  drawn <- imputed_values(seeded(ratio_impute(file, y ~ x, residuals = "random")))
  expect_setequal(round(drawn, 9), 18 + c(-3, 3))
  expect_frequencies(sum(drawn > 18), 0.5, 2000)
  expect_equal(mean(imputed_values(ratio_impute(file, y ~ x, residuals = "balanced"))), 18)
})

test_that("a pipe fills the rest from observed values only, and records who did", {
  file <- holey_file()
  file$last <- replace(file$truth + rnorm(300), 1:150, NA)
  piped <- ratio_impute(file, y ~ last, ~w, unresolved = "keep") |> regression_impute(y ~ x1)
  holes <- is.na(file$y)
  expect_identical(imputed_by(piped)[, "y"], ifelse(holes, 1L + is.na(file$last), NA))
  expect_equal(completed(piped)$y[1:150], completed(regression_impute(file, y ~ x1, ~w))$y[1:150])
  expect_output(print(summary(piped)), "Ratio.*Regression")
  chained <- knn_impute(piped, last ~ y)
  expect_false(anyNA(completed(chained)$last))
  expect_refusal(mean_impute(piped, y ~ 1, weights = ~w), "argument")
})

test_that("several targets are imputed one by one", {
  file <- transform(holey_file(), z = replace(w, 1:50, NA))
  together <- completed(am_impute(file, y + z ~ x1))
  expect_equal(together$y, completed(am_impute(file, y ~ x1))$y)
  expect_equal(together$z, completed(am_impute(file, z ~ x1))$z)
})

test_that("auxiliary values fill an empty column, unless it was meant for categories", {
  expect_identical(completed(auxiliary_impute(data.frame(y = NA, x = c(2.5, 4)), y ~ x))$y, c(2.5, 4))
  for (empty in list(factor(NA, "a"), "")) {
    expect_refusal(auxiliary_impute(data.frame(y = empty, x = c(2.5, 4)), y ~ x), "formula", "numeric")
  }
})
