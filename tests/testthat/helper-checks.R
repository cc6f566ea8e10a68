# The `value` of some code with the checks on, and its `warnings`, named by their kinds.
with_checks <- function(code) {
  withr::local_options(svyimpute.check_bias = TRUE)
  warnings <- list()
  value <- withCallingHandlers(code, svyimpute_warning = function(warning) {
    warnings <<- c(warnings, stats::setNames(list(warning), sub("svyimpute_warning_", "", class(warning)[1])))
    invokeRestart("muffleWarning")
  })
  list(value = value, warnings = warnings)
}

warning_kinds <- function(code) {
  as.character(names(with_checks(code)$warnings))
}

estimated_biases <- function(code) {
  tidy(with_checks(code)$value)[c("bias", "bias_se")]
}

bias_warning <- function(code) {
  gsub("\\s+", " ", conditionMessage(with_checks(code)$warnings$bias))
}

despite_predictions <- function(code) {
  suppressWarnings(code, classes = "svyimpute_warning_narrowed")
}

# The target is two higher in group b, and four in ten values are missing. The `truth` is kept outside the file.
grouped_file <- function(rows = 2000, seed = 1) {
  set.seed(seed)
  file <- data.frame(x = rnorm(rows), group = sample(c("a", "b"), rows, TRUE), w = runif(rows, 1, 3))
  truth <- file$x + 2 * (file$group == "b") + rnorm(rows)
  file$y <- replace(truth, runif(rows) < plogis(file$x / 2 - 0.4), NA)
  structure(file, truth = truth)
}
