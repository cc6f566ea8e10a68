# The time and memory of an analytic variance on a million rows as the domains grow, each in a fresh process.

measure <- function(imputer, domains) {
  source("tools/benchmarks/common.R")
  file <- normal_file(1e6)
  file$domain <- sample.int(domains, 1e6, replace = TRUE)
  design <- survey::svydesign(ids = ~1, weights = rep(20, 1e6), data = file)
  imputed <- match.fun(imputer)(design, y ~ X1 + X2 + X3 + X4)
  call <- function() analytic_variance(imputed, statistic = "mean", by = ~domain)
  with_threads(2, c(peak_megabytes(call), seconds(call)))
}

for (imputer in c("regression_impute", "knn_impute", "pmm_impute")) {
  for (domains in c(10, 100, 1000)) {
    found <- callr::r(measure, list(imputer, domains))
    cat(sprintf("%-18s %4d domains %6.2f s %5.0f MB\n", imputer, domains, found[2], found[1]))
  }
}
