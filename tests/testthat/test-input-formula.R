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

coded <- expand.grid(copy = 1:4, a = 1:2, b = 1:2)
coded$y <- replace(10 * coded$a + 20 * (coded$b - 1), coded$copy == 4, NA)

test_that("operators among classes, domains, strata and variables list variables, as in survey", {
  design <- survey::svydesign(~1, weights = rep(1, 16), data = completed(mean_impute(coded, y ~ 1 | a + b)))
  for (listed in c(~ a * b, ~ a:b, ~ a / b, ~ a %in% b, ~ (a + b)^2, ~ 0 + a + b, ~ a * b - 1)) {
    imputed <- mean_impute(coded, formula_of(quote(y), 1, listed[[2]]))
    expect_equal(completed(imputed)$y[coded$copy == 4], c(10, 20, 30, 40))
    by_survey <- survey::svyby(~y, listed, design, survey::svymean)
    expect_equal(coef(analytic_variance(imputed, statistic = "mean", by = listed)), coef(by_survey))
    expect_equal(coef(analytic_variance(imputed, listed)), coef(survey::svytotal(listed, design)))
    expect_equal(c(table(sample_stratified(12, listed, "equal")(coded)$variables[c("a", "b")])), rep(3, 4))
  }
  expect_named(coef(analytic_variance(imputed, by = ~ a %in% c(1, 3))), c("FALSE", "TRUE"))
  expect_named(coef(analytic_variance(imputed, by = ~ (a > 1 | b > 1))), c("FALSE", "TRUE"))
})

test_that("operators without such a meaning are refused, and never computed", {
  imputed <- mean_impute(coded, y ~ 1)
  for (listed in c(~ a - b, ~ -a, ~ 2 * a, ~ a / 10, ~ a + 2, ~ a^2, ~ offset(a), ~ (1 | a), ~ a + (b | a), ~.)) {
    expect_refusal(mean_impute(coded, formula_of(quote(y), 1, listed[[2]])), "formula")
    expect_refusal(analytic_variance(imputed, by = listed), "formula")
    expect_refusal(analytic_variance(imputed, listed), "formula")
    expect_refusal(hotdeck_impute(coded, y ~ 1, selection = "balanced", domains = listed), "formula")
    expect_refusal(sample_cluster(2, listed)(coded), "formula")
    expect_refusal(respond_mar(listed)(coded), "formula")
  }
  expect_refusal(respond_mar(~ a * b), "formula", "I\\(a")
  expect_refusal(analytic_variance(imputed, by = ~1), "formula")
  for (formula in c(y ~ (1 | a), y ~ b + (b || a), y ~ log(.), y ~ a + offset(b))) {
    expect_refusal(regression_impute(coded, formula), "formula")
  }
  expect_refusal(regression_impute(coded, y ~ . - cpoy), "column", "cpoy")
})

test_that("weights may be arithmetic, but not a list of variables", {
  expect_equal(mean_impute(coded, y ~ 1, ~ 1 / a)$weights, 1 / coded$a)
  by_survey <- weights(survey::svydesign(~1, weights = ~ a * b, data = coded))
  expect_equal(mean_impute(coded, y ~ 1, ~ a * b)$weights, unname(by_survey))
  for (weights in c(~ a + b, ~ a:b, ~ a - 1)) {
    expect_refusal(mean_impute(coded, y ~ 1, weights), "formula", "one column")
  }
  expect_refusal(sample_pps(4, ~ a + b)(coded), "formula", "one column")
})
