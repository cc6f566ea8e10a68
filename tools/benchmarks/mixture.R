source("tools/benchmarks/common.R")

mixed_file <- function(rows) {
  y <- stats::rnorm(rows, c(0, 5))
  x <- ifelse(y > 2.5, 1 + 10 * y, 4 + 3 * y) + stats::rnorm(rows)
  data.frame(x = x, y = replace(y, stats::runif(rows) > stats::plogis(0.4 * y), NA))
}
file <- mixed_file(1e5)
peer <- function() utils::capture.output(mixtools::normalmixEM(file$y[!is.na(file$y)], k = 2))
compare(
  "Mixture weights, n = 10^5, 2 components", function() mixture_weights(file, y ~ x, components = 2),
  "mixtools::normalmixEM alone", peer
)
compare(
  "Mixture weights, n = 10^5, components by BIC", function() mixture_weights(file, y ~ x),
  "mixtools::normalmixEM alone", peer
)
file <- mixed_file(1e6)
cat("At n = 10^6:", round(peak_megabytes(function() mixture_weights(file, y ~ x))), "MB\n")
