# Table 2 of Hasler and Craiu with their two bootstraps, and the same settings with "auto".

script <- sub("--file=", "", grep("^--file=", commandArgs(), value = TRUE))
source(file.path(dirname(script), "common.R"))
set.seed(2016)
runs <- runs_asked(1000)
population <- hasler_craiu_population()

study <- function(number, stratified, methods, fraction = 0.2, residuals = "none", statistic = "total") {
  population$y <- population[[paste0("y", number)]]
  truth <- if (statistic == "total") sum(population$y) else stats::median(population$y)
  strata <- if (stratified) population$stratum else rep(1, nrow(population))
  impute <- function() {
    am_impute(stratified_sample(population, fraction, strata), y ~ x1 + x2 + x3 + x4, residuals = residuals)
  }
  results <- repeat_runs(runs, function() {
    imputed <- impute()
    unlist(lapply(methods, function(method) {
      outcome(boot_variance(imputed, statistic = statistic, replicates = 50, method = method), truth)
    }))
  })
  # The Monte Carlo variance needs more runs than the bootstrap's mean does, and they are cheap.
  more <- repeat_runs(4 * runs, function() {
    y <- completed(impute())$y
    if (statistic == "total") sum(y) / fraction else stats::quantile(y, 0.5, type = 1)
  })
  spread <- stats::var(c(results[, "error"] + truth, more))
  do.call(rbind, lapply(seq_along(methods), function(i) {
    own <- colMeans(results[, 4 * (i - 1) + 1:4])
    data.frame(
      population = number, stratified = stratified, f = fraction, residuals = residuals, method = methods[i],
      var = spread, var_boot = own[["variance"]], ratio = own[["variance"]] / spread,
      naive_ratio = own[["naive"]] / spread, coverage = own[["covers"]]
    )
  }))
}

section("simple", "Simple random sampling", lapply(1:5, study, FALSE, c("pseudo_population", "auto")))
section("stratified", "Stratified sampling", lapply(1:5, study, TRUE, c("mirror_match", "auto")))
section("half", "Half the population", study(4, FALSE, "auto", fraction = 0.5))
section("median", "The median", lapply(c("random", "balanced"), function(kind) {
  study(2, FALSE, "auto", residuals = kind, statistic = "quantile")
}))
