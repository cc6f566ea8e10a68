# The bootstrap where the coverage study does not go: several auxiliaries, a census and the median.

calibration <- function(found) {
  data.frame(
    statistic = found$statistic, bias_in_se = found$bias / sqrt(found$variance), ratio = 1 + found$variance_bias,
    naive_ratio = 1 + found$naive_variance_bias, coverage = 100 * found$coverage
  )
}

# A curved mean, a cluster effect, and 30% nonresponse that depends on x1.
set.seed(2015)
size <- 40000
population <- data.frame(cluster = rep(1:2000, each = 20), x2 = stats::rnorm(size))
population$x1 <- stats::rgamma(size, 4) / 2 + stats::rnorm(2000, sd = 0.4)[population$cluster]
population$y <- with(population, {
  10 + 2 * x1 + x2 + 0.3 * x2^2 + stats::rnorm(2000, sd = 0.6)[cluster] + stats::rnorm(size, sd = 2)
})
population$stratum <- cut(population$x1, stats::quantile(population$x1, 0:4 / 4), include.lowest = TRUE)
population$response <- response_model(0.6 * population$x1, 0.7)

designs <- list(
  "Stratified, n = 800" = list(size, sample_stratified(800, ~stratum, c(1, 1.5, 2, 3.5))),
  "50 clusters of 20" = list(size, sample_cluster(50, ~cluster)),
  "Half of 1,500 units" = list(1500, sample_stratified(0.5, ~stratum)),
  "Census of 1,500" = list(1500, sample_census())
)
section("knn", "Balanced kNN, 200 replicates", lapply(names(designs), function(name) {
  found <- measures(
    population[seq_len(designs[[name]][[1]]), ], ~y, designs[[name]][[2]], ~response,
    function(d) balanced_knn_impute(d, y ~ x1 + x2), bootstrap(200), runs = runs_asked(2000)
  )
  cbind(design = name, calibration(found))
}))

set.seed(2016)
curved <- hasler_craiu_population()
additive <- function(number, fraction, residuals, statistic) {
  found <- measures(
    cbind(curved, y = curved[[paste0("y", number)]]), ~y, sample_srs(fraction), ~response,
    function(d) am_impute(d, y ~ x1 + x2 + x3 + x4, residuals = residuals), bootstrap(25), statistic, runs_asked(1000)
  )
  cbind(population = number, f = fraction, residuals = residuals, calibration(found))
}
section("additive", "Additive model, 25 replicates", Map(
  additive, c(4, 2, 2), c(0.5, 0.2, 0.2), c("none", "random", "balanced"), c("total", "quantile", "quantile")
))
