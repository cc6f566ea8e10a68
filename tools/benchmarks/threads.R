# What a second thread gains. The two are timed in turn, since a machine's speed drifts.

source("tools/benchmarks/common.R")

gain <- function(job, call) {
  time <- function(threads) with_threads(threads, system.time(call())[["elapsed"]])
  times <- apply(replicate(5, c(time(1), time(2))), 1, stats::median)
  cat(sprintf("%-52s %7.3f s, 2 threads %7.3f s | %4.2f times\n", job, times[1], times[2], times[1] / times[2]))
}

imputed <- am_impute(curved_file(2000), y ~ .)
gain("Bootstrap of an additive model, n = 2,000", function() boot_variance(imputed, replicates = 1000))
imputed <- balanced_knn_impute(normal_file(1e5), y ~ .)
gain("Bootstrap of balanced kNN, n = 10^5", function() boot_variance(imputed))
file <- normal_file(1e6)
gain("Neighbour search, n = 10^6, k = 20", function() knn_impute(file, y ~ ., k = 20))
gain("Balanced kNN, n = 10^6, k = 20", function() balanced_knn_impute(file, y ~ ., k = 20))
