# Kernel imputation at the boundary, and the relations between jointly imputed targets.

boundary <- function(dimension) {
  formula <- stats::reformulate(paste0("X", seq_len(dimension)), "y")
  population <- function() {
    x <- matrix(stats::runif(400 * dimension), 400)
    y <- rowSums(exp(2 * x)) + stats::rnorm(400, sd = 0.5)
    data.frame(X1 = x[, 1], X2 = x[, dimension], y = y, response = 0.95 - 0.8 * rowMeans(x)^2)
  }
  methods <- list(
    kernel = function(d) kernel_impute(d, formula, m = 10),
    knn = function(d) knn_impute(d, formula, k = summary(kernel_impute(d, formula, m = 1))$classes$pool)
  )
  found <- measures(population, ~y, sample_census(), ~response, methods, statistic = "mean", runs = runs_asked(500))
  cbind(auxiliaries = dimension, found[c("method", "bias", "bias_se")])
}
section("kernel", "Kernel imputation and plain kNN with the same pool, n = 400", lapply(1:2, boundary))

joint <- function() {
  methods <- list(
    balanced_knn = balanced_knn_impute, knn = knn_impute, pmm = pmm_impute,
    kernel = function(data, formula) kernel_impute(data, formula, m = 1),
    hotdeck = function(data, formula) hotdeck_impute(data, y1 + y2 + y3 ~ 1)
  )
  errors <- replicate(runs_asked(20), {
    x <- stats::rnorm(10000)
    y <- 0.5 * x + stats::rnorm(10000) + matrix(stats::rnorm(30000, sd = 0.8), 10000)
    y <- cbind(y1 = y[, 1], y2 = exp(y[, 2] / 3), y3 = -y[, 3])
    file <- data.frame(x, replace(y, stats::runif(30000) < 0.25, NA))
    vapply(methods, function(method) {
      filled <- completed(method(file, y1 + y2 + y3 ~ x))[colnames(y)]
      max(abs(stats::cor(filled) - stats::cor(y)))
    }, numeric(1))
  })
  data.frame(method = names(methods), mean = rowMeans(errors), worst = apply(errors, 1, max))
}
section("joint", "Largest error in the correlations of three targets, each 25% missing, n = 10,000", joint())
