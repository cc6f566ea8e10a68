# Small samples with tied and discrete auxiliaries. tools/ties.R runs many more than the tests do.

tied_files <- list(
  top_coded = function() {
    file <- data.frame(age = pmin(80, round(stats::rnorm(130, 62, 14))), sex = sample(c("f", "m"), 130, TRUE))
    cbind(file, y = stats::rnorm(130, 30, 7))
  },
  binary = function() {
    file <- data.frame(a = stats::rbinom(100, 1, 0.5), b = stats::rbinom(100, 1, 0.3), c = stats::rbinom(100, 1, 0.15))
    cbind(file, y = file$a + 2 * file$c + stats::rnorm(100))
  },
  counts = function() {
    file <- data.frame(size = 1 + stats::rpois(60, 1.2), region = sample(letters[1:3], 60, TRUE, c(6, 3, 2)))
    cbind(file, y = 2 * file$size + stats::rnorm(60))
  },
  heaped = function() {
    file <- data.frame(hours = sample(c(0, 20, 38, 40, 60), 150, TRUE, c(5, 2, 1, 9, 0.5)))
    file$grade <- sample(4, 150, TRUE)
    cbind(file, y = file$hours / 20 + stats::rgamma(150, 4, 2))
  },
  nearly_tied = function() {
    file <- data.frame(group = stats::rbinom(80, 1, 0.3))
    file$score <- 5 * file$group + round(stats::rnorm(80, sd = 0.4))
    cbind(file, y = file$score / 3 + stats::rnorm(80))
  }
)

# Each neighbour method's standard error of the mean, or NA where it refuses the sample.
tied_errors <- function(seed, kind) {
  set.seed(seed)
  file <- tied_files[[kind]]()
  file$y[stats::runif(nrow(file)) < 0.3] <- NA
  methods <- list(
    nearest = function() knn_impute(file, y ~ .), knn = function() knn_impute(file, y ~ ., k = 5),
    balanced = function() balanced_knn_impute(file, y ~ .), matching = function() pmm_impute(file, y ~ .),
    fractional = function() fractional_impute(file, y ~ .), kernel = function() kernel_impute(file, y ~ ., m = 5)
  )
  vapply(methods, function(method) {
    tryCatch(
      sqrt(c(vcov(suppressWarnings(analytic_variance(method(), statistic = "mean"))))),
      svyimpute_error_unresolved = function(error) NA
    )
  }, numeric(1))
}
