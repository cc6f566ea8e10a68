test_that("under a class mean, a domain's bias is its recipients' weight times its respondents' mean residual", {
  file <- data.frame(group = rep(c("a", "b"), each = 6), w = c(1, 2, 3), y = c(1, 2, 4, NA, NA, 3, 7, NA, 9, 8, 6, 9))
  is_seen <- !is.na(file$y)
  residuals <- file$y - weighted.mean(file$y, file$w, na.rm = TRUE)
  expected <- vapply(split(seq_len(12), file$group), function(rows) {
    -sum(file$w[rows] * !is_seen[rows]) * weighted.mean(residuals[rows], file$w[rows], na.rm = TRUE)
  }, numeric(1))
  x <- mean_impute(file, y ~ 1, ~w)
  for (variance in c(analytic_variance, jackknife_variance, boot_with(20))) {
    expect_equal(estimated_biases(variance(x, by = ~group))$bias, unname(expected))
  }
  of_means <- c(unname(expected / tapply(file$w, file$group, sum)))
  expect_equal(estimated_biases(analytic_variance(x, statistic = "mean", by = ~group))$bias, of_means)
})

test_that("every imputer's bias in a domain that it ignores is found, by every route", {
  file <- grouped_file()
  means <- function(values) c(tapply(values * file$w, file$group, sum) / tapply(file$w, file$group, sum))
  line <- function(data, weights) predict(lm(y ~ x, data, weights = weights), data)
  imputations <- list(
    regression_impute(file, y ~ x, ~w), am_impute(file, y ~ x, ~w, residuals = "random"), knn_impute(file, y ~ x, ~w),
    pmm_impute(file, y ~ x, ~w), balanced_knn_impute(file, y ~ x, ~w), kernel_impute(file, y ~ x, ~w, m = 4),
    fractional_impute(file, y ~ x, ~w), multiply_robust_impute(file, y ~ 1, ~w, outcome = ~x),
    regression_impute(file, y ~ x, ~w, rules = ~ y > -9), chained_impute(file, y ~ x, ~w),
    custom_impute(file, y ~ x, ~w, fun = line, random = FALSE)
  )
  own_mean <- function(data, weights) weighted.mean(data$y, weights)
  for (x in imputations) {
    for (statistic in list("mean", own_mean)) {
      found <- with_checks(boot_variance(x, statistic = statistic, by = ~group, replicates = 8))
      table <- tidy(found$value)
      # The error also holds the recipients' own residuals, whose mean has a standard error of about 0.02.
      error <- table$estimate - means(attr(file, "truth"))
      expect_lt(max(abs(table$bias - error) / sqrt(table$bias_se^2 + 0.03^2)), 3)
      expect_named(found$warnings, "bias")
    }
  }
  expect_equal(warning_kinds(rubin_variance(imputations[[6]], statistic = "mean", by = ~group)), "bias")
  expect_equal(warning_kinds(rubin_variance(chained_impute(file, y ~ x, ~w, m = 3), by = ~group)), "bias")
})

test_that("the bias of a quantile, a slope and a Gini coefficient has the size and the sign of the error", {
  file <- grouped_file(6000)
  complete <- mean_impute(transform(file, y = attr(file, "truth") + 9), y ~ 1, ~w)
  file$y <- file$y + 9
  expect_found <- function(x, ...) {
    table <- tidy(with_checks(boot_variance(x, ..., replicates = 20))$value)
    error <- table$estimate - coef(analytic_variance(complete, ...))
    worst <- which.max(abs(error) / table$se)
    expect_lt(abs(table$bias[worst] / error[[worst]] - 1), 0.25)
  }
  expect_found(pmm_impute(file, y ~ x, ~w), statistic = "quantile", by = ~group)
  expect_found(pmm_impute(file, y ~ x, ~w), y ~ x + group, "regression")
  expect_found(regression_impute(file, y ~ x, ~w), statistic = "gini")
  expect_found(hotdeck_impute(file, y ~ 1, ~w), x ~ y, "regression")
  expect_found(hotdeck_impute(file, y ~ 1, ~w), ~x, "mean", by = ~ I(y > 10))
})

test_that("where the model holds, the standard error of the bias is not too small, in clusters too", {
  scores <- seeded(replicate(60, {
    file <- data.frame(x = rnorm(600), cluster = rep(1:60, each = 10), w = rlnorm(600, 0, 0.5))
    file$y <- replace(file$x + rnorm(60)[file$cluster] + rnorm(600), runif(600) < plogis(file$x / 2 - 1), NA)
    design <- survey::svydesign(~cluster, weights = ~w, data = file)
    vapply(c(regression_impute, knn_impute, chained_impute), function(impute) {
      x <- impute(design, y ~ x)
      found <- estimated_biases(boot_variance(x, statistic = "mean", by = ~ I(cluster %% 3), replicates = 2))
      found$bias / found$bias_se
    }, numeric(3))
  }))
  # Each root mean square has a Monte Carlo error of about 0.06. Without the clusters they are 1.5 to 2.
  spreads <- sqrt(apply(scores^2, 2, mean))
  expect_lt(max(spreads), 1.2)
  expect_gt(min(spreads), 0.7)
})

test_that("a column that predicts response is used, but not a flag of the holes", {
  file <- grouped_file()
  file$x <- file$x * 1e6
  classes_only <- function(file) estimated_biases(analytic_variance(mean_impute(file, y ~ 1 | group, ~w), NULL, "mean"))
  found <- classes_only(file)
  error <- weighted.mean(completed(mean_impute(file, y ~ 1 | group, ~w))$y - attr(file, "truth"), file$w)
  expect_lt(abs(found$bias / error - 1), 0.25)
  flagged <- transform(
    file,
    flag = is.na(y), coded = replace(y, is.na(y), -9), zero = replace(y, is.na(y), 0), id = paste0("r", seq_along(y)),
    examined = ifelse(is.na(y) & x > 0, 0, w), reason = ifelse(is.na(y), sample(c("a", "z"), length(y), TRUE), "m")
  )
  flagged$nested <- I(as.list(file$x))
  expect_equal(classes_only(flagged), found)
  expect_lt(abs(classes_only(file[names(file) != "x"])$bias), 1e-10)
})

test_that("a bias that cannot be estimated is NA, and that of a complete variable is zero", {
  file <- transform(grouped_file(300), responds = runif(300) < 0.8, lowest = x - 4)
  expect_equal(unlist(estimated_biases(analytic_variance(knn_impute(file, y ~ x), ~x))), c(bias = 0, bias_se = 0))
  expect_true(is.na(estimated_biases(analytic_variance(response_weights(file, responds ~ x), ~w))$bias))
  expect_true(is.na(estimated_biases(analytic_variance(knn_impute(file, y ~ x, rules = ~ y > lowest)))$bias))
  rare <- transform(file, group = replace(group, c(which(is.na(y))[1], which(!is.na(y))[1:2]), "c"))
  found <- estimated_biases(boot_variance(chained_impute(rare, y ~ x), by = ~group, replicates = 4))
  expect_equal(is.na(found$bias), c(FALSE, FALSE, TRUE))
})

test_that("a chain's derived item is checked through the items that it comes from", {
  file <- transform(grouped_file(), double = 2 * y)
  x <- chained_impute(file, y ~ x, ~w, derived = list(double = ~ 2 * y))
  found <- with_checks(boot_variance(x, ~ y + double, "mean", by = ~group, replicates = 8))
  expect_equal(tidy(found$value)$bias[3:4], 2 * tidy(found$value)$bias[1:2])
  expect_no_match(conditionMessage(found$warnings$bias), "regard to `double`")
})

test_that("stored replicates give the same bias, also of a computed variable in a fractional file", {
  file <- grouped_file(600)
  for (x in list(chained_impute(file, y ~ x, ~w), fractional_impute(file, y ~ x, ~w))) {
    stored <- unserialize(serialize(with_checks(add_replicates(x, 10))$value, NULL))
    high <- function(x) estimated_biases(boot_variance(x, ~ I(y > 1), "mean", by = ~group, replicates = 10))
    expect_equal(high(stored), high(x))
    expect_equal(sign(high(x)$bias), c(-1, 1, 1, -1))
  }
})

test_that("an imputer that follows an interaction or a steep curve is not blamed for the working model", {
  file <- seeded(data.frame(a = rnorm(8000), b = rnorm(8000)))
  crossed <- transform(file, y = replace(2 * a * b + rnorm(8000), runif(8000) < plogis(0.7 * a * b - 1), NA))
  steep <- transform(file, y = replace(exp(a) + rnorm(8000), runif(8000) < ifelse(a > 1, 0.6, 0.15), NA))
  waves <- sin(3 * file$a * file$b)
  patches <- transform(file, y = replace(waves + rnorm(8000, sd = 0.3), runif(8000) < (waves + 1) / 3, NA))
  score <- function(x, variables = ~y) {
    found <- estimated_biases(boot_variance(x, variables, "mean", replicates = 4))
    max(abs(found$bias / found$bias_se))
  }
  expect_lt(score(chained_impute(crossed, y ~ a * b)), 3)
  expect_lt(score(chained_impute(steep, y ~ a + b)), 3)
  expect_lt(score(chained_impute(patches, y ~ sin(3 * a * b))), 3)
  expect_lt(score(knn_impute(patches, y ~ a + b), ~ I(y > 0)), 3)
  expect_gt(score(regression_impute(crossed, y ~ a + b)), 8)
})
