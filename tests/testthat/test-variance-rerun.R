# Some of these pipes impute an auxiliary without regard to the later target, of which they are warned.
allow_weakened <- function(code) suppressWarnings(code, classes = "svyimpute_warning_weakened")

filtered_file <- function(rows = 300) {
  file <- data.frame(x = runif(rows), w = 10, job = ifelse(runif(rows) < 0.5, "yes", "no"))
  file$pay <- ifelse(file$job == "yes", 100 + 10 * file$x + rnorm(rows, 0, 10), NA)
  file[runif(rows) < 0.4, c("job", "pay")] <- NA
  file
}

filtered_pipe <- function(file = seeded(filtered_file())) {
  hotdeck_impute(file, job ~ 1, ~w) |> regression_impute(pay ~ x, applies = ~ job == "yes")
}

test_that("the jackknife of a pipe is that of doing the whole pipe without each row", {
  file <- transform(holey_file(40), x1 = replace(x1, c(1:5, which(is.na(y))[1:6]), NA))
  pipe <- function(file) allow_weakened(regression_impute(file, x1 ~ x2, ~w) |> regression_impute(y ~ x1 + I(x1^2)))
  total <- function(file) sum(file$w * completed(pipe(file))$y)
  left_out <- vapply(1:40, function(row) total(transform(file, w = w * 40 / 39)[-row, ]), numeric(1))
  expect_equal(c(vcov(jackknife_variance(pipe(file), ~y))), 39 / 40 * sum((left_out - total(file))^2))
})

test_that("a variance function that cannot follow a pipe names one that can", {
  pipe <- filtered_pipe()
  expect_refusal(analytic_variance(pipe, ~pay), "invalid_variance", "boot_variance")
  expect_refusal(jackknife_variance(pipe, ~pay), "invalid_variance", "boot_variance")
  multiple <- hotdeck_impute(transform(holey_file(), g = replace(g, 1:15, NA)), g ~ 1) |>
    kernel_impute(y ~ x1 + g, m = 3)
  expect_refusal(rubin_variance(multiple, ~y), "invalid_variance", "same imputed values")
  expect_refusal(boot_variance(multiple, ~y), "invalid_variance", "one value for each hole")
})

test_that("an estimate that rests on the first step alone keeps its analytic variance", {
  file <- seeded(filtered_file())
  expect_equal(
    vcov(analytic_variance(seeded(filtered_pipe(file)), ~job)),
    vcov(analytic_variance(seeded(hotdeck_impute(file, job ~ 1, ~w))))
  )
})

test_that("a call depends on the auxiliaries, classes, filters and rules that were imputed, and on nothing else", {
  file <- transform(holey_file(), z = replace(x1, 1:15, NA), v = replace(truth, 31:60, NA))
  first <- knn_impute(file[c("x1", "x2", "y", "z", "v")], z ~ x2)
  depends <- function(x) calls_behind(opened(x), "y")$is_dependent
  for (second in list(
    knn_impute(first, y ~ log(z + 9)), mean_impute(first, y ~ 1 | I(z > 0)),
    mean_impute(first, y ~ 1, applies = ~ z > 0),
    knn_impute(first, y ~ x1, rules = ~ y > z), knn_impute(first, y + z ~ x1), regression_impute(first, y ~ . - v),
    regression_impute(first, y ~ x1, variance = ~ exp(z)), multiply_robust_impute(first, y ~ 1, outcome = list(~z))
  )) {
    expect_identical(depends(second), c(FALSE, TRUE))
    expect_identical(boot_variance(second, ~y, replicates = 3)$failed, 0L)
  }
  expect_false(depends(knn_impute(first, y ~ x1, rules = ~ y > 5)))
  expect_false(depends(regression_impute(first, y ~ . - v - z)))
  composite <- regression_impute(file, y ~ v, unresolved = "keep") |> mean_impute(y ~ 1)
  expect_identical(depends(composite), c(FALSE, FALSE))
  after <- regression_impute(first, y ~ z + v, unresolved = "keep") |> mean_impute(y ~ 1)
  expect_identical(depends(after), c(FALSE, TRUE, TRUE))
})

test_that("a stored pipe keeps the values that its formulas took from the workspace, and nothing else of it", {
  build <- function() {
    unrelated <- numeric(1e6)
    wanted <- "yes"
    job <- base::identity
    first <- hotdeck_impute(seeded(filtered_file()), job ~ 1, ~w)
    regression_impute(first, pay ~ x, applies = ~ job(job[, drop = TRUE]) == wanted)
  }
  stored <- serialize(build(), NULL)
  expect_lt(length(stored), 1e5)
  wanted <- "no"
  literal <- hotdeck_impute(seeded(filtered_file()), job ~ 1, ~w) |>
    regression_impute(pay ~ x, applies = ~ identity(job) == "yes")
  pipes <- list(unserialize(stored), literal)
  variances <- lapply(pipes, function(pipe) vcov(seeded(boot_variance(pipe, ~pay, replicates = 10))))
  expect_identical(variances[[1]], variances[[2]])
})

test_that("a pipe that was stored without its calls warns that its variance is too small", {
  file <- transform(holey_file(), z = replace(x1, 1:15, NA))
  for (pipe in list(filtered_pipe(), mean_impute(file, z ~ 1) |> regression_impute(y ~ z))) {
    pipe$specifications <- NULL
    expect_warning(analytic_variance(pipe), class = "svyimpute_warning_frozen")
  }
  apart <- mean_impute(file, z ~ 1) |> regression_impute(y ~ x1)
  expect_equal(analytic_variance(replace(apart, "specifications", NULL)), analytic_variance(apart))
})

test_that("forests, custom functions, reweightings and files imputed elsewhere run again too", {
  skip_if_not_installed("ranger")
  file <- transform(holey_file(120), z = replace(x1, which(is.na(y))[1:25], NA), responded = runif(120) < 0.9)
  first <- hotdeck_impute(response_weights(simple_design(file, 300), responded ~ x2), z ~ 1)
  by_lm <- function(data, weights) predict(lm(y ~ z, data, weights = weights), data)
  errors <- function(x) standard_errors(seeded(boot_variance(x, ~y, "mean", replicates = 60)))
  reference <- errors(regression_impute(first, y ~ z))
  expect_close(errors(custom_impute(first, y ~ z, fun = by_lm, random = FALSE)), reference, 0.3)
  expect_close(errors(forest_impute(first, y ~ z, trees = 10)), reference, 0.3)

  pipe <- mean_impute(file, z ~ 1, ~w) |> regression_impute(y ~ z)
  elsewhere <- as_imputation(completed(pipe), z ~ 1, ~w, flag = ~ is.na(file$z), method = "mean") |>
    as_imputation(y ~ z, flag = ~ is.na(file$y), method = "regression")
  expect_equal(vcov(jackknife_variance(elsewhere, ~y)), vcov(jackknife_variance(pipe, ~y)))
})

test_that("workers give a pipe the variance that one process gives", {
  skip_on_cran()
  pipe <- filtered_pipe()
  alone <- seeded(boot_variance(pipe, ~pay, replicates = 12))
  future::plan("multisession", workers = 2)
  withr::defer(future::plan("sequential"))
  expect_identical(seeded(boot_variance(pipe, ~pay, replicates = 12)), alone)
})
