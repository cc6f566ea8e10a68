# Stratified balanced sampling: inclusion frequencies, balance beside the sampling package, and
# Table 2.4 of Hasler (2015).

script <- sub("--file=", "", grep("^--file=", commandArgs(), value = TRUE))
source(file.path(dirname(script), "common.R"))
set.seed(2014)
runs <- runs_asked(5000)

towns <- dataset("MU284", "sampling")
towns$equal <- stats::ave(towns$REG, towns$REG, FUN = function(region) 5 / length(region))
towns$unequal <- stats::ave(towns$P75, towns$REG, FUN = function(size) {
  sampling::inclusionprobabilities(size, 8)
})
towns$fractional <- sampling::inclusionprobabilities(towns$P75, 50)
auxiliaries <- as.matrix(towns[c("P75", "CS82", "SS82", "ME84")])

show("MU284 by region: root mean square error of the auxiliary totals, in %", lapply(
  c("equal", "unequal", "fractional"),
  function(design) {
    prob <- towns[[design]]
    ours <- repeat_runs(runs, function() {
      drawn <- stratified_cube(towns, ~ P75 + CS82 + SS82 + ME84 | REG, prob)
      seq_along(prob) %in% sampled_rows(drawn)
    })
    theirs <- repeat_runs(runs / 10, function() {
      round(sampling::balancedstratification(auxiliaries, towns$REG, prob, comment = FALSE))
    })
    t(vapply(list(ours, theirs), function(samples) {
      errors <- sweep(samples %*% (auxiliaries / prob), 2, colSums(auxiliaries), "/") - 1
      z <- (colMeans(samples) - prob) / sqrt(prob * (1 - prob) / nrow(samples))
      size_error <- max(abs(rowsum(t(samples) - prob, towns$REG)))
      c(100 * sqrt(colMeans(errors^2)), sd_of_z = stats::sd(z[prob < 1]), size_error = size_error)
    }, numeric(6))) |>
      data.frame(design = design, package = c("svyimpute", "sampling"))
  }
))

x <- matrix(stats::rgamma(4000, shape = 4, scale = 25), 1000)
frame <- data.frame(x1 = x[, 1], x2 = x[, 2], stratum = rep(1:25, each = 40))
frame$y1 <- 20 * frame$stratum + stats::rnorm(1000, sd = 120)
frame$y2 <- drop(500 + x %*% c(5, 5, 0, 0)) + stats::rnorm(1000, sd = 270)
frame$y3 <- drop(500 + x %*% rep(100, 4)) + stats::rnorm(1000, sd = 1000)
frame$y4 <- drop(500 + x %*% c(200, 100, 100, 50)) + stats::rnorm(1000, sd = 1000)

show("Table 2.4: variances over the simulated one; n = 62.5 has fractional strata", lapply(
  c(50, 100, 200, 62.5),
  function(n) {
    draw <- function() stratified_cube(frame, ~ x1 + x2 | stratum, n / 1000)
    results <- repeat_runs(runs, function() {
      estimate <- cube_variance(draw(), ~ y1 + y2 + y3 + y4)
      c(coef(estimate), diag(vcov(estimate)))
    })
    simulated <- apply(results[, 1:4], 2, stats::var)
    approximation <- diag(vcov(cube_variance(draw(), ~ y1 + y2 + y3 + y4, "approximation")))
    ratios <- rbind(approximation / simulated, colMeans(results[, 5:8]) / simulated)
    data.frame(n = n, type = c("approximation", "estimator"), ratios)
  }
))
