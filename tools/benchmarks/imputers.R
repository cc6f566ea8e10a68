source("tools/benchmarks/common.R")

file <- normal_file(1e6)
file$size <- exp(file$X1)
file$class <- sample.int(20, 1e6, replace = TRUE)
four <- y ~ X1 + X2 + X3 + X4
calls <- alist(
  mean_impute(file, y ~ 1 | class), ratio_impute(file, y ~ size), auxiliary_impute(file, y ~ X1),
  regression_impute(file, four, residuals = "balanced"), knn_impute(file, four),
  knn_impute(file, four, k = 5, max_uses = 1), knn_impute(file, four, rules = ~ y > X1 - 2),
  pmm_impute(file, four),
  hotdeck_impute(file, y ~ 1), hotdeck_impute(file, y ~ 1, selection = "balanced", domains = ~class),
  fractional_impute(file, y ~ 1), kernel_impute(file, four),
  multiply_robust_impute(file, y ~ 1, outcome = list(~ X1 + X2, ~ X3 + X4), response = ~X1)
)
cat("One million rows:\n")
for (call in calls) {
  time <- system.time(memory <- peak_megabytes(function() eval(call)))[["elapsed"]]
  cat(sprintf("%-90s %6.1f s %5.0f MB\n", deparse1(call), time, memory))
}
