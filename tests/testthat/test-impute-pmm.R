test_that("matching is on the predictions of lm() or of the additive model", {
  file <- holey_file()
  own <- which(!is.na(file$y))
  nearest <- function(fitted) own[vapply(fitted[-own], function(m) which.min(abs(fitted[own] - m)), integer(1))]
  fit <- lm(y ~ x1 + x2 + g, file)
  imputed <- pmm_impute(file, y ~ x1 + x2 + g, ~w, k = 1, weighted = FALSE)
  expect_identical(donors(imputed)$donor, nearest(predict(fit, file)))
  curved <- transform(file, y = y - 2 * x1 + 4 * x1^2)
  error <- function(model) sd(completed(pmm_impute(curved, y ~ x1 + x2, model = model))$y - 4 * file$x1^2)
  expect_lt(error("additive"), 0.7 * error("linear"))
  expect_refusal(pmm_impute(file, g ~ x1), "type")
})
