file <- holey_file(60)

test_that("no method swallows an argument", {
  skip_if_not_installed("knitr")
  results <- c(stored_results(), list(sample_srs(5), respond_full()))
  results <- c(results, list(variance_components(results$analytic), summary(results$analytic)))
  methods <- getNamespaceInfo("svyimpute", "S3methods")
  for (row in which(methods[, 2] != "default" & methods[, 1] != "as_svydesign")) {
    x <- Find(function(result) inherits(result, methods[[row, 2]]), results)
    generic <- if (methods[[row, 1]] == "knit_print") knitr::knit_print else get(methods[[row, 1]])
    expect_refusal(generic(x, nonsense = 1), "argument", "nonsense")
  }
})

test_that("an argument that the chosen method has no use for is refused", {
  expect_refusal(imputation_classes(file, y ~ g, n = 3), "argument", "`n`")
  expect_refusal(response_weights(file, y ~ x1, method = "raking", weighted = FALSE), "argument", "weighted")
  expect_refusal(class_methods(y ~ x1, scroe = "both"), "argument", "scroe")
  expect_refusal(plot(knn_impute(file, y + truth ~ x1), type = "holes", variable = "y"), "argument", "variable")
})

test_that("the arguments of broom, survey and base R are honoured", {
  estimate <- analytic_variance(regression_impute(file, y ~ x1), by = ~g)
  se <- unname(survey::SE(estimate))
  upper <- function(level, df) unname(coef(estimate)) + qt((1 + level) / 2, df) * se
  expect_equal(unname(confint(estimate, df = 2)[, 2]), upper(0.95, 2))
  expect_equal(as.data.frame(estimate, level = 0.8, df = Inf)$upper, upper(0.8, Inf))
  expect_equal(tidy(estimate, conf.int = TRUE, conf.level = 0.9, df = 5)$conf.high, upper(0.9, 5))
  expect_named(tidy(estimate, conf.int = FALSE), c("variable", "g", "estimate", "se", "std.error"))
  expect_refusal(confint(estimate, df = 0), "argument", "df")
  expect_equal(rownames(as.data.frame(estimate, row.names = c("p", "q", "r"))), c("p", "q", "r"))
  expect_s3_class(data.frame(estimate, stringsAsFactors = TRUE)$variable, "factor")
  expect_identical(vcov(estimate, complete = FALSE), vcov(estimate))
  digits <- substr(format(coef(estimate)[[1]], digits = 12), 1, 9)
  for (shown in list(estimate, summary(estimate), list(estimate), structure(list(a = estimate), class = "listof"))) {
    expect_output(print(shown, digits = 10, quote = FALSE), digits, fixed = TRUE)
  }
  study <- hooked_study(runs = 3)
  expect_output(print(study, digits = 6), format(100 * as.data.frame(study)$rrmse, digits = 6), fixed = TRUE)
})

test_that("a bare column name gets the remedy, in every argument that takes a column", {
  imputed <- knn_impute(file, y ~ x1)
  file$class <- file$g
  calls <- alist(
    knn_impute(file, y ~ x1, w), knn_impute(file, y ~ x1, weights = 1 / w), knn_impute(file, y ~ x1, applies = x2 > 0),
    knn_impute(file, y ~ x1, rules = y > 0), regression_impute(file, y ~ x1, variance = w), am_impute(file, y ~ x1, linear = x1),
    hotdeck_impute(file, y ~ 1, domains = class), response_weights(file, y ~ x1, instruments = x2), tidy(imputed, by = g),
    boot_variance(imputed, y), analytic_variance(imputed, by = class), plot_holes(file, y), stratified_cube(file, ~x1, x2),
    as_imputation(file, truth ~ 1, flag = is.na(y), method = "mean"), sample_stratified(10, g), sample_cluster(2, g),
    sample_pps(10, w), sample_poisson(10, w), respond_mar(x1), estimate_ratio(w),
    simulate_survey(file, truth, sample_srs(9), methods = estimate_ht())
  )
  for (call in calls) expect_refusal(eval(call), "argument", "= ~ ")
})

test_that("a value from the workspace is used, with a warning if a column has its name", {
  own <- 2 * file$w
  expect_equal(mean_impute(file, y ~ 1, own)$weights, own)
  w <- own
  expect_warning(mean_impute(file, y ~ 1, w), "~ w", class = "svyimpute_warning_shadowed")
  passing <- function(data, weights) mean_impute(data, y ~ 1, weights)
  expect_equal(passing(file, ~w)$weights, file$w)
})
