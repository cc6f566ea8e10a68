# Balanced kNN imputation: Tables 3.1 to 3.3 of Hasler (2015), and the coverage of its bootstrap.

script <- sub("--file=", "", grep("^--file=", commandArgs(), value = TRUE))
source(file.path(dirname(script), "common.R"))
set.seed(2015)
runs <- runs_asked(2000)
quietly <- function(code) suppressWarnings(code, classes = "svyimpute_warning_unbalanced")

towns <- dataset("MU284", "sampling")
towns$y <- towns$RMT85
cases <- list(
  list(formula = y ~ P85 + P75 + CS82, response = stats::plogis(0.106 * towns$P85 - 1)),
  list(formula = y ~ CS82, response = stats::plogis(0.229 * towns$CS82 - 1))
)
show("MU284, k = 20: the total over 100 response sets by 100 imputations", lapply(1:2, function(i) {
  towns$response <- cases[[i]]$response
  totals <- repeat_runs(100, function() {
    holes <- with_nonresponse(towns)
    impute <- function() quietly(balanced_knn_impute(holes, cases[[i]]$formula, k = 20))
    c(summary(impute())$imputation_variance$variance, replicate(100, sum(completed(impute())$y)))
  })
  errors <- totals[, -1] / sum(towns$y) - 1
  data.frame(
    case = i, rb = mean(errors), rrmse = sqrt(mean(errors^2)),
    rriv = sqrt(mean(apply(errors, 1, stats::var))),
    reported_over_simulated = mean(totals[, 1]) / mean(apply(totals[, -1], 1, stats::var))
  )
}))

# A curved mean, a cluster effect, and 30% nonresponse that depends on x1.
size <- 40000
population <- data.frame(cluster = rep(1:2000, each = 20), x2 = stats::rnorm(size))
population$x1 <- stats::rgamma(size, 4) / 2 + stats::rnorm(2000, sd = 0.4)[population$cluster]
population$y <- with(population, {
  10 + 2 * x1 + x2 + 0.3 * x2^2 + stats::rnorm(2000, sd = 0.6)[cluster] + stats::rnorm(size, sd = 2)
})
population$stratum <- cut(population$x1, stats::quantile(population$x1, 0:4 / 4), include.lowest = TRUE)
population$domain <- stats::runif(size) < 0.3
population$response <- response_model(0.6 * population$x1, 0.7)
small <- population[1:1500, ]

designs <- list(
  "stratified, n = 800" = list(population, function(p) stratified_sample(p, c(1, 1.5, 2, 3.5) / 100)),
  "50 clusters of 20" = list(population, function(p) cluster_sample(p, 50)),
  "stratified, half of 1,500" = list(small, function(p) stratified_sample(p, 0.5)),
  "census of 1,500" = list(small, function(p) stratified_sample(p, 1))
)
show("Bootstrap with 200 replicates, 30% missing", lapply(names(designs), function(name) {
  units <- designs[[name]][[1]]
  results <- repeat_runs(runs, function() {
    imputed <- quietly(balanced_knn_impute(designs[[name]][[2]](units), y ~ x1 + x2))
    by_domain <- boot_variance(imputed, statistic = "mean", by = ~domain, replicates = 200)
    c(
      outcome(boot_variance(imputed, replicates = 200), sum(units$y)),
      outcome(by_domain, mean(units$y[units$domain]), 2)
    )
  })
  cbind(
    design = name, statistic = c("total", "domain mean"),
    rbind(calibration(results[, 1:4]), calibration(results[, 5:8]))
  )
}))
