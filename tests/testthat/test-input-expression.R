skip_if_not_installed("haven")

file <- data.frame(x = 1:12, y = c(1:9, NA, NA, NA))
file$k <- haven::labelled(rep(1:3, 4), c(Employed = 1, Unemployed = 2, Retired = 3), label = "Status")
file$pay <- haven::labelled_spss(c(10, 20, 30, -8, -8, -9, 1:6), c(Skipped = -8, Refused = -9), c(-8, -9))
file$tagged <- haven::labelled(c(haven::tagged_na("a", "b"), 1:10))
value_of <- function(expression) evaluate(substitute(expression), file, parent.frame(), "by")

test_that("a labelled column is itself in every kind of expression", {
  retired <- rep(c(FALSE, FALSE, TRUE), 4)
  imputed <- knn_impute(file, y ~ x)
  expect_equal(coef(analytic_variance(imputed, ~ I(haven::as_factor(k) == "Retired"), "mean"))[[2]], 1 / 3)
  expect_named(coef(analytic_variance(imputed, by = ~ haven::as_factor(k))), c("Employed", "Unemployed", "Retired"))
  skipping <- knn_impute(file, y ~ x, applies = ~ haven::as_factor(k) != "Retired")
  expect_equal(is_imputed(skipping)[, "y"], is.na(file$y) & !retired)
  expect_equal(weights(response_weights(file, haven::as_factor(k) != "Retired" ~ 1)), 1.5 * !retired)
  weighted <- mean_impute(file, y ~ 1, ~ ifelse(haven::as_factor(k) == "Retired", 1, 1e-12))
  expect_equal(completed(weighted)$y[10], 6)
  ruled <- knn_impute(file, y ~ x, rules = ~ haven::as_factor(k) != "Retired" | y < 5)
  expect_equal(completed(ruled)$y[10:12], c(9, 9, 4))
  expect_equal(value_of(rep(attr(k, "label"), 12))[1], "Status")
  expect_equal(value_of(haven::is_tagged_na(tagged, "b")), 1:12 == 2)
})

test_that("declared codes are missing, except to a comparison that names one", {
  plain <- c(10, 20, 30, NA, NA, NA, 1:6)
  expect_equal(value_of(log(pay)), log(plain))
  expect_equal(value_of(pay > 0), plain > 0)
  expect_equal(value_of(pay == 10), plain == 10)
  expect_equal(value_of(pay - mean(pay, na.rm = TRUE)), plain - 9)
  expect_equal(value_of(pay != -8), !1:12 %in% 4:5)
  expect_equal(value_of(haven::as_factor(pay) %in% "Skipped"), 1:12 %in% 4:5)
  expect_equal(value_of(ifelse(pay == -8, 0, pay)), replace(plain, 4:5, 0))
  imputed <- mean_impute(file, pay ~ 1, applies = ~ pay != -8)
  expect_equal(as.vector(unclass(completed(imputed)$pay))[4:6], c(-8, -8, 9))
})

test_that("what haven refuses is computed on the plain codes", {
  expect_equal(value_of(k == "1"), rep(c(TRUE, FALSE, FALSE), 4))
  expect_equal(value_of(I(k == "1" | haven::as_factor(k) == "Retired")), I(rep(c(TRUE, FALSE, TRUE), 4)))
  expect_equal(value_of(-k), -rep(1:3, 4))
})

test_that("a custom imputer gets no declared code and no removed column, but its formula's own values", {
  seen <- NULL
  power <- 2
  by_lm <- function(data, formula, weights) {
    seen <<- data
    predict(lm(formula, data), data)
  }
  count_holes <- function(data) rep(sum(is.na(unclass(data$pay))), 12)
  expect_equal(completed(custom_impute(file, y ~ x + pay, fun = count_holes))$y[12], 3)
  imputed <- custom_impute(file[c("x", "y", "k")], y ~ . - k - x + I(x^power), fun = by_lm)
  expect_named(seen, c("y", "x"))
  expect_equal(completed(imputed)$y[10:12], unname(predict(lm(y ~ I(x^2), file), file[10:12, ])))
})
