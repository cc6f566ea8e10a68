# The poor, whose value is below zero, are oversampled four to one. The population has mean and median one.
oversampled_file <- function(rows = 900) {
  file <- data.frame(x = rnorm(rows), g = rep_len(1:2, rows))
  file$truth <- file$x + 2 * rbinom(rows, 1, 0.5) + rnorm(rows)
  file$w <- ifelse(file$truth < 0, 1, 4)
  file$y <- replace(file$truth, runif(rows) < 0.4, NA)
  file[runif(rows) < 1 / file$w, ]
}

neighbour_imputers <- list(
  knn = knn_impute, balanced = balanced_knn_impute, matching = pmm_impute,
  kernel = function(...) kernel_impute(..., m = 1)
)

nearest_donors <- function(coordinates, file, method = "euclidean") {
  own <- which(!is.na(file$y))
  own[apply(as.matrix(dist(coordinates, method))[-own, own], 1, which.min)]
}

population_sd <- function(values) {
  sqrt(mean((values - mean(values))^2))
}

test_that("the distance has one more coordinate, the unexplained logarithm of the weight", {
  file <- holey_file()
  auxiliaries <- cbind(file$x1, file$x2)
  unexplained <- residuals(lm(log(w) ~ x1 + x2, file))
  found <- function(distance) donors(knn_impute(file, y ~ x1 + x2, ~w, distance = distance, weighted = TRUE))$donor
  white <- auxiliaries %*% solve(chol(cov.wt(auxiliaries, method = "ML")$cov))
  expect_identical(found("mahalanobis"), nearest_donors(cbind(white, unexplained), file))
  unit <- sqrt(mean(apply(auxiliaries, 2, population_sd)^2))
  for (distance in c("euclidean", "manhattan")) {
    expect_identical(found(distance), nearest_donors(cbind(auxiliaries, unit * unexplained), file, distance))
  }
})

test_that("matching predicts from the weight, and matches on it as far as the model leaves room", {
  file <- holey_file()
  fit <- lm(y ~ x1 + g + log(w), file, weights = w)
  predicted <- predict(fit, file)
  unexplained <- sqrt(1 - summary(fit)$r.squared) * residuals(lm(log(file$w) ~ predicted))
  expected <- nearest_donors(cbind(predicted / population_sd(predicted), unexplained), file)
  expect_identical(donors(pmm_impute(file, y ~ x1 + g, ~w, k = 1))$donor, expected)
})

test_that("weights that are equal within classes change no donor, and leave the same stream", {
  file <- transform(holey_file(), w = as.integer(g))
  for (imputer in neighbour_imputers) {
    run <- function(weighted) seeded(list(donors(imputer(file, y ~ x1 | g, ~w, weighted = weighted)), runif(1)))
    expect_identical(run(TRUE), run(FALSE))
  }
})

test_that("informative weights leave no bias in a mean or a share", {
  files <- seeded(replicate(40, oversampled_file(), simplify = FALSE))
  errors_in_se <- function(imputer, ...) {
    errors <- vapply(files, function(file) {
      filled <- completed(imputer(file, ..., weights = ~w))$y
      c(weighted.mean(filled - file$truth, file$w), weighted.mean((filled < 0.5) - (file$truth < 0.5), file$w))
    }, numeric(2))
    abs(rowMeans(errors)) / apply(errors, 1, sd) * sqrt(length(files))
  }
  for (imputer in neighbour_imputers) {
    expect_lt(max(errors_in_se(imputer, y ~ x, weighted = TRUE)), 3.5)
    expect_gt(min(errors_in_se(imputer, y ~ x, weighted = FALSE)), 7)
  }
  expect_lt(max(errors_in_se(knn_impute, y ~ 1, weighted = TRUE, max_uses = 2)), 3.5)
  expect_lt(max(errors_in_se(pmm_impute, y ~ x | g, rules = ~ y > x - 5)), 3.5)
  expect_lt(max(errors_in_se(knn_impute, y ~ x, k = 5, distance = "gower", weighted = TRUE)), 3.5)
})

test_that("balanced kNN balances the logarithm of the weight, over several patterns of holes too", {
  file <- holey_file()
  file$v <- replace(file$x2, seq(1, 300, 6), NA)
  for (formula in c(y ~ x1, y + v ~ x1)) {
    cells <- donor_probabilities(balanced_knn_impute(file, formula, ~w, weighted = TRUE))
    gaps <- cbind(file$x1, log(file$w))[cells$donor, ] - cbind(file$x1, log(file$w))[cells$recipient, ]
    expect_lt(max(abs(colSums(file$w[cells$recipient] * cells$probability * gaps))), 1e-5)
  }
})

test_that("new rows follow the population's distribution, and not the sample's", {
  file <- seeded(oversampled_file(8000))
  new <- data.frame(x = rnorm(4000))
  # The share has a standard error of about 0.01, from the donors and from the new rows.
  poor <- (pnorm(0, 0, sqrt(2)) + pnorm(0, 2, sqrt(2))) / 2
  for (imputer in neighbour_imputers) {
    expect_lt(abs(mean(predict(imputer(file, y ~ x, ~w, weighted = TRUE), new)$y < 0) - poor), 0.035)
  }
  expect_gt(mean(predict(knn_impute(file, y ~ x, ~w), new)$y < 0) - poor, 0.15)
})

test_that("rows of weight zero change no other row's donor", {
  file <- holey_file()
  file$w[seq(1, 300, 10)] <- 0
  counts <- file$w > 0
  for (imputer in list(knn_impute, pmm_impute)) {
    filled <- function(file) completed(imputer(file, y ~ x1 + x2, ~w, k = 1, weighted = TRUE))$y
    expect_identical(filled(file)[counts], filled(file[counts, ]))
    expect_false(anyNA(filled(file)))
  }
})

test_that("a table that was left out is made again, and the weight is never reported as a term", {
  file <- holey_file(2000)[c("y", "x1", "w")]
  file$w[seq(1, 2000, 10)] <- 0
  imputed <- knn_impute(file, y ~ x1, ~w, k = 20, weighted = TRUE)
  expect_true(unpacked(imputed)$steps[[1]]$lacks_table)
  pairs <- function(table) paste(table$recipient, table$donor)
  expect_true(all(pairs(donors(imputed)) %in% pairs(donor_probabilities(imputed))))
  described <- summary(pmm_impute(transform(holey_file(), w = as.integer(g)), y ~ x1 + g, ~w))
  expect_null(described$dropped)
  expect_false(any(grepl("w", described$balance$variable)))
})

test_that("variances are calibrated under informative weights", {
  skip_on_cran()
  set.seed(2)
  variances <- list(analytic_variance, boot_with(40))
  expect_calibrated(function() pmm_impute(oversampled_file(), y ~ x, ~w), variances, 1, "mean", 40, 700)
  treat <- function() knn_impute(oversampled_file(), y ~ x, ~w, weighted = TRUE)
  expect_calibrated(treat, variances, 1, "mean", 40, 700)
})

test_that("both executors match on the weights in every replicate", {
  file <- seeded(oversampled_file())
  file$x[seq(1, nrow(file), 15)] <- NA
  pipe <- knn_impute(mean_impute(file, x ~ 1, ~w), y ~ x, weighted = TRUE)
  expect_true(has_plan(pipe))
  # The weight tells who is poor, so this share has no error from the imputation.
  variance <- function(variables) vcov(seeded(boot_variance(pipe, variables, "mean", replicates = 20)))[1]
  difference <- ~ I((y < 0) - (truth < 0))
  expect_lt(variance(difference), 0.05 * variance(~ I(truth < 0)))
  expect_lt(in_r(variance(difference)), 0.05 * variance(~ I(truth < 0)))
})

test_that("matching has the right mean squared error on a calibrated, stratified design", {
  skip_on_cran()
  schools <- api_data("apipop")[c("api00", "api99", "meals", "ell", "stype")]
  totals <- colSums(model.matrix(~ api99 + stype, schools))
  strata <- split(seq_len(nrow(schools)), schools$stype)
  # Calibration leaves so little sampling error that the bias of unweighted donors would be half of the whole.
  treat <- function() {
    file <- schools[unlist(Map(sample, strata, c(100, 50, 50))), ]
    file$size <- lengths(strata)[file$stype]
    file$api00[runif(200) > plogis(1.7 - 0.023 * file$meals)] <- NA
    design <- survey::svydesign(~1, strata = ~stype, fpc = ~size, data = file)
    pmm_impute(survey::calibrate(design, ~ api99 + stype, totals), api00 ~ meals + ell)
  }
  set.seed(1)
  expect_calibrated(treat, list(analytic_variance, boot_with(40)), mean(schools$api00), "mean", 40, 400)
})

test_that("a step says whether `weighted = TRUE` would change it", {
  ignores <- function(x) ignores_weights(opened(x)$steps[[1]])
  file <- holey_file()
  for (imputer in c(neighbour_imputers, regression_impute, fractional_impute)) {
    expect_true(ignores(imputer(file, y ~ x1, ~w, weighted = FALSE)))
    expect_false(ignores(imputer(file, y ~ x1, ~w, weighted = TRUE)))
  }
  expect_true(ignores(hotdeck_impute(file, y ~ g, ~w, weighted = FALSE, max_uses = 3)))
  expect_false(ignores(hotdeck_impute(file, y ~ g, ~w)))
  expect_false(ignores(auxiliary_impute(file, y ~ truth, ~w, weighted = FALSE)))
  expect_false(ignores(chained_impute(file, y ~ x1, ~w)))
  released <- readRDS(test_path("fixtures", "format-1.rds"))$results
  expect_true(ignores(released$pmm))
  expect_false(ignores(released$hotdeck))
})

test_that("`weighted` is checked, and refused where units have no weight", {
  file <- holey_file()
  for (imputer in neighbour_imputers) {
    expect_refusal(imputer(file, y ~ x1, ~w, weighted = "yes"), "argument", "weighted")
  }
  expect_refusal(kernel_impute(file, y ~ x1, ~w, weighted = TRUE, external = file), "argument", "external")
  expect_refusal(kernel_impute(file, y ~ x1, ~w, weighted = TRUE, unsampled = file), "argument", "unsampled")
})
