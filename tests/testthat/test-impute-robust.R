test_that("imputed values follow the three regressions of Chen and Haziza", {
  file <- holey_file()
  file$r <- runif(300) < plogis(0.5 + file$x1)
  file$y <- replace(file$truth, !file$r, NA)
  means <- cbind(predict(lm(y ~ x1, file, weights = w), file), predict(lm(y ~ x2 + g, file, weights = w), file))
  chances <- cbind(
    fitted(glm(r ~ x1, quasibinomial, file, weights = w)), fitted(glm(r ~ x2, quasibinomial, file, weights = w))
  )
  file$m <- drop(means %*% coef(lm(y ~ means - 1, file, weights = w)))
  file$p <- pmin(fitted(lm(r ~ chances - 1, file, weights = w)), 0.995)
  expected <- predict(lm(y ~ m, file, weights = w * (1 / p - 1)), file)
  impute <- function(outcome, response) {
    completed(multiply_robust_impute(file, y ~ 1, ~w, outcome, response))$y[!file$r]
  }
  expect_close(impute(list(~x1, ~ x2 + g), list(~x1, ~x2)), expected[!file$r], 1e-6)
  expect_close(impute(list(~x1, ~x1, ~ x2 + g), list(~x1, ~x2, ~x2)), expected[!file$r], 1e-6)
  expect_equal(impute(~x1, NULL), completed(regression_impute(file, y ~ x1, ~w))$y[!file$r])
  expect_refusal(impute(NULL, NULL), "formula")
  expect_refusal(impute(list("x1"), NULL), "formula")
  expect_refusal(impute(~y, NULL), "formula")
})
