# What the checks for bias add to the time of an analytic variance. Runs with and without them alternate.

source("tools/benchmarks/common.R")
options(svyimpute.threads = 1)

imputers <- list(
  regression = function(file) regression_impute(file, y ~ X1 + X2 + X3 + X4, ~weight),
  `hot deck` = function(file) hotdeck_impute(file, y ~ class, ~weight),
  `nearest neighbour` = function(file) knn_impute(file, y ~ X1 + X2 + X3 + X4, ~weight),
  matching = function(file) pmm_impute(file, y ~ X1 + X2 + X3 + X4, ~weight)
)

for (rows in c(500, 5000, 1e5)) {
  file <- normal_file(rows)
  file <- cbind(file, class = factor(seq_len(rows) %% 4), domain = seq_len(rows) %% 50)
  file$weight <- stats::runif(rows, 1, 5)
  for (name in names(imputers)) {
    imputed <- imputers[[name]](file)
    ratios <- vapply(list(NULL, ~domain), function(by) {
      time <- function(checks) {
        options(svyimpute.check_bias = checks)
        start <- Sys.time()
        suppressWarnings(analytic_variance(imputed, statistic = "mean", by = by))
        as.double(Sys.time() - start, units = "secs")
      }
      times <- replicate(if (rows < 1e4) 60 else 7, c(time(FALSE), time(TRUE)))
      c(1000 * stats::median(times[1, ]), stats::median(times[2, ] / times[1, ]))
    }, numeric(2))
    cat(sprintf(
      "%-18s %6d rows | one domain %6.1f ms, %.2f times | fifty %6.1f ms, %.2f times | target 1.25\n",
      name, rows, ratios[1], ratios[2], ratios[3], ratios[4]
    ))
  }
}
