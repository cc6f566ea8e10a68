# Runs in a process of its own, with little memory.
absurd_requests <- function() {
  library(svyimpute)
  file <- data.frame(x = 1:1e5 / 1e5, y = c(NA, 1, 2, 4), a = factor(1:1000), b = factor(rep(1:50, each = 2000)))
  many <- data.frame(matrix(ifelse(stats::runif(12 * 2e4) < 0.5, NA, 1), ncol = 12), x = 1)
  imputed <- mean_impute(file, y ~ 1)
  requests <- alist(
    regression_impute(file, y ~ a:b), stratified_cube(file, ~ a:b, 0.1), mixture_weights(file, y ~ factor(x)),
    regression_impute(data.frame(y = c(NA, 1, 2), a = factor(1:900), x = numeric(9e5)), y ~ a),
    knn_impute(file, y ~ x, k = 5e4), balanced_knn_impute(file, y ~ x, k = 5e4),
    knn_impute(many, stats::reformulate("x", str2lang(paste0("X", 1:12, collapse = "+")))),
    boot_variance(imputed, replicates = 1e12), boot_variance(imputed, by = ~a, replicates = 1e6),
    analytic_variance(imputed, by = ~x), donor_probabilities(hotdeck_impute(file, y ~ 1)),
    sample_rhc(5e4, ~x)(file), sample_pps(1e12, ~x, replace = TRUE)(file),
    simulate_survey(file, ~x, sample_srs(10), methods = identity, runs = 1e12)
  )
  for (request in requests) {
    writeLines(tryCatch(class(eval(request))[1], error = function(error) class(error)[1]))
  }
}

test_that("absurd requests are refused within a memory cap", {
  skip_on_cran()
  skip_on_os(c("windows", "mac", "solaris"))
  script <- withr::local_tempfile(lines = deparse(body(absurd_requests)))
  withr::local_envvar(R_LIBS = paste(.libPaths(), collapse = ":"), OPENBLAS_NUM_THREADS = 1)
  command <- paste("ulimit -v 1500000 &&", shQuote(file.path(R.home("bin"), "Rscript")), shQuote(script))
  expect_identical(system(command, intern = TRUE), rep("svyimpute_error_limit", 14))
})
