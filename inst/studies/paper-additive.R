# Tables 1 and 2 of Hasler and Craiu (2016).

set.seed(2016)
population <- hasler_craiu_population()
designs <- list(simple = sample_srs(0.2), stratified = sample_stratified(0.2, ~stratum))
formula <- y ~ x1 + x2 + x3 + x4
methods <- list(
  regression = function(d) regression_impute(d, formula),
  mean = function(d) mean_impute(d, y ~ 1),
  nearest = function(d) knn_impute(d, formula, distance = "euclidean"),
  forest = function(d) forest_impute(d, formula, trees = 30),
  additive = function(d) am_impute(d, formula)
)

study <- function(number, design, ...) {
  measures(cbind(population, y = population[[paste0("y", number)]]), ~y, designs[[design]], ~response, ...)
}

section("1", "Table 1: mean ranks over the five populations", lapply(names(designs), function(design) {
  ranks <- lapply(1:5, function(number) {
    found <- study(number, design, methods, runs = runs_asked(300))
    with(found, cbind(
      mrpe = rank(relative_prediction_error), rb = rank(abs(relative_bias)), rrvar = rank(variance), rrmse = rank(rrmse)
    ))
  })
  data.frame(design = design, method = names(methods), Reduce(`+`, ranks) / 5)
}))

# The simulated variance needs more runs than the bootstrap's mean does, and they are cheap.
bootstraps <- function(number, design) {
  published <- c(simple = "pseudo_population", stratified = "mirror_match")[[design]]
  variances <- list(published = bootstrap(25, published), auto = bootstrap(25))
  found <- study(number, design, methods["additive"], variances, runs = runs_asked(1000))
  more <- study(number, design, methods["additive"], runs = 2 * runs_asked(1000))
  estimated <- (1 + found$variance_bias) * found$variance
  data.frame(
    design = design, population = number, var = (found$variance[1] + 2 * more$variance) / 3,
    var_boot = estimated[1], coverage = found$coverage[1], var_auto = estimated[2], coverage_auto = found$coverage[2]
  )
}
section("2", "Table 2: the bootstrap", Map(bootstraps, 1:5, rep(names(designs), each = 5)))
