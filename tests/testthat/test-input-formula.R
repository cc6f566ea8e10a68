test_that("awkward names work, also inside messages", {
  file <- holey_file()[c("y", "x1", "g")]
  names(file) <- c("50% {stop('no')} %s%s%s", "1 \u00e2ge", "data")
  columns <- rlang::syms(names(file))
  formula <- rlang::new_formula(columns[[1]], call("|", quote(.), columns[[3]]))
  imputed <- balanced_knn_impute(file, formula)
  expect_identical(balance(imputed)$variable, names(file)[2])
  expect_named(coef(boot_variance(imputed, replicates = 2)), names(file)[1])
  file[[2]][is.na(file[[1]])] <- NA
  error <- expect_error(balanced_knn_impute(file, formula), class = "svyimpute_error_unresolved")
  expect_match(conditionMessage(error), "{stop('no')}", fixed = TRUE)
})

test_that("bad formulas are refused, blaming the user's call", {
  file <- holey_file()
  error <- expect_error(balanced_knn_impute(file, y ~ x3), "x1", class = "svyimpute_error_column")
  expect_identical(conditionCall(error)[[1]], quote(balanced_knn_impute))
  expect_refusal(balanced_knn_impute(file, y ~ mean), "column")
  expect_refusal(balanced_knn_impute(file, y ~ I(1:2)), "length")
  expect_refusal(balanced_knn_impute(cbind(file, x1 = 1), y ~ x1), "column")
  expect_refusal(balanced_knn_impute(file), "argument")
  for (formula in list("y ~ x1", ~x1, log(y) ~ x1, y ~ y, y ~ x1 | g | g, y ~ log(g), y ~ x1^g)) {
    expect_refusal(balanced_knn_impute(file, formula), "formula")
  }
})
