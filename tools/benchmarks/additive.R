source("tools/benchmarks/common.R")

curved_file <- function(rows) {
  file <- data.frame(matrix(stats::runif(4 * rows), rows))
  file$y <- cos(pi * file$X1) + sin(4 * pi * file$X2) + exp(-(file$X3 - 0.5)^2) + (file$X4 - 0.5)^2 +
    stats::rnorm(rows, sd = 0.1)
  file$y[stats::runif(rows) < 0.25] <- NA
  file
}
peer <- function(fit, ...) {
  function() stats::predict(fit(y ~ s(X1) + s(X2) + s(X3) + s(X4), data = file, ...), file[is.na(file$y), ])
}

file <- curved_file(2000)
compare(
  "Additive model, n = 2,000", function() am_impute(file, y ~ .),
  "mgcv::gam and predict", peer(mgcv::gam)
)
imputed <- am_impute(file, y ~ .)
compare(
  "Its bootstrap, 100 replicates", function() boot_variance(imputed, replicates = 100),
  "100 such fits", peer(mgcv::gam), scale = 100
)

file <- curved_file(1e6)
compare(
  "Additive model, n = 10^6", function() am_impute(file, y ~ .),
  "mgcv::bam(discrete = TRUE)", peer(mgcv::bam, discrete = TRUE)
)
