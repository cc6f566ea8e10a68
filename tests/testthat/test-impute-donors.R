donor_methods <- list(
  balanced_knn_impute, knn_impute, pmm_impute, fractional_impute,
  function(...) kernel_impute(..., m = 2),
  function(data, formula, ...) hotdeck_impute(data, update_right(formula), ...),
  function(data, formula, ...) hotdeck_impute(data, update_right(formula), selection = "balanced", ...)
)

update_right <- function(formula) {
  formula[[3]] <- 1
  formula
}

test_that("a record takes its missing items from one donor, and correlations survive", {
  set.seed(5)
  x <- rnorm(4000)
  truth <- 0.5 * x + rnorm(4000) + matrix(rnorm(12000, sd = 0.8), 4000)
  file <- data.frame(x, replace(truth, runif(12000) < 0.2, NA))
  for (imputer in donor_methods) {
    imputed <- imputer(file, X1 + X2 + X3 ~ x)
    pairs <- donors(imputed)
    expect_identical(nrow(unique(pairs[1:2])), sum(!complete.cases(file)))
    expect_true(all(complete.cases(file)[pairs$donor]))
    expect_lt(max(abs(cor(completed(imputed)[-1]) - cor(truth))), 0.03)
  }
  table <- balance(balanced_knn_impute(file, X1 + X2 + X3 ~ x))
  expect_setequal(table$variable, names(file))
  expect_equal(table$expected, table$target, tolerance = 1e-6)
})

test_that("no method breaks a rule, and each is estimated and summarised", {
  file <- transform(holey_file(), floor = 10 + 3 * x2, z = replace(w, 1:40, NA))
  for (imputer in donor_methods) {
    imputed <- suppressWarnings(
      imputer(file, y + z ~ x1, weights = ~w, rules = ~ y >= floor),
      classes = "svyimpute_warning_unbalanced"
    )
    expect_true(with(completed(imputed), all(y >= floor | !is.na(file$y))))
    expect_output(print(summary(imputed)), "z: ")
    expect_draws(plot(imputed, variable = "z"))
    product <- function(data, weights) sum(weights * data$y * data$z)
    for (statistic in list("quantile", product)) {
      expect_gt(min(standard_errors(boot_variance(imputed, statistic = statistic, replicates = 10))), 0)
    }
  }
})

test_that("a rule passes over donors for the nearest that complies", {
  file <- data.frame(x = c(1:40000, 1, 1, 1), y = c(1:40000, NA, NA, NA), least = 0)
  file$least[40001:40003] <- c(90.5, 39999.5, Inf)
  expect_refusal(knn_impute(file, y ~ x, rules = ~ y >= least), "unresolved", "rules")
  kept <- knn_impute(file, y ~ x, k = 2, rules = ~ y >= least, unresolved = "keep")
  expect_identical(donor_probabilities(kept)$donor, c(91L, 92L, 40000L))
  expect_identical(is.na(completed(kept)$y[40001:40003]), c(FALSE, FALSE, TRUE))
  expect_refusal(knn_impute(file, y ~ x, rules = ~y), "argument")
  expect_refusal(knn_impute(file, y ~ x, rules = "y > 0"), "formula")
})
