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
  results <- repeat_runs(runs, function() {
    design <- stratified_sample(population, fraction, strata)
    imputed <- am_impute(design, y ~ x1 + x2 + x3 + x4, residuals = residuals)
    unlist(lapply(methods, function(method) {
      outcome(boot_variance(imputed, statistic = statistic, replicates = 50, method = method), truth)
    }))
  })
  do.call(rbind, lapply(seq_along(methods), function(i) {
    own <- results[, 4 * (i - 1) + 1:4]
    data.frame(
      population = number, stratified = stratified, f = fraction, method = methods[i],
      var = stats::var(own[, "error"]), var_boot = mean(own[, "variance"]), calibration(own)
    )
  }))
}

show("Simple random sampling", lapply(1:5, study, FALSE, c("pseudo_population", "auto")))
show("Stratified sampling", lapply(1:5, study, TRUE, c("mirror_match", "auto")))
show("Half the population", study(4, FALSE, "auto", fraction = 0.5))
show("The median, with random and with balanced residuals", lapply(c("random", "balanced"), function(kind) {
  study(2, FALSE, "auto", residuals = kind, statistic = "quantile")
}))
