# A study in the setting of Hasler and Craiu, beside the same loop on mgcv.

source("tools/benchmarks/common.R")
source("inst/studies/common.R")

population <- hasler_craiu_population()
population <- data.frame(stats::setNames(population[1:4], paste0("X", 1:4)), y = population$y2, population["response"])
study <- function(runs) {
  method <- function(d) am_impute(d, y ~ X1 + X2 + X3 + X4)
  simulate_survey(population, ~y, sample_srs(2000), ~response, method, runs = runs)
}
loop <- function() {
  for (run in 1:20) {
    sample <- population[sample.int(10000, 2000), ]
    sample$y[stats::runif(2000) > sample$response] <- NA
    5 * sum(sample$y, by_mgcv(sample), na.rm = TRUE)
  }
}
invisible(study(20))
compare("1,000 runs, n = 2,000", function() study(1000), "mgcv::gam, from 20 runs", loop, 30, scale = 50)

for (runs in c(300, 3000)) {
  cat(sprintf("%5d runs: %3.0f MB more at the peak\n", runs, peak_megabytes(function() study(runs))))
}
