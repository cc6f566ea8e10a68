# The studies behind multiply robust, balanced hot deck, kernel and joint imputation. The Ilocos section
# needs the ineq package, or the path of its Ilocos.rda in the environment variable ILOCOS.

script <- sub("--file=", "", grep("^--file=", commandArgs(), value = TRUE))
source(file.path(dirname(script), "common.R"))
runs <- runs_asked(1000)

kang_schafer_sample <- function(size = 10000, n = 800) {
  x <- matrix(stats::rnorm(4 * size), size, dimnames = list(NULL, paste0("x", 1:4)))
  units <- data.frame(
    x, y = drop(210 + x %*% c(27.4, 13.7, 13.7, 13.7)) + stats::rnorm(size),
    z1 = exp(x[, 1] / 2), z2 = x[, 2] / (1 + exp(x[, 1])) + 10, z3 = (x[, 1] * x[, 3] / 25 + 0.6)^3,
    z4 = (x[, 2] + x[, 4] + 20)^2, response = drop(stats::plogis(-x %*% c(1, -0.5, 0.25, 0.1)))
  )
  prob <- n * prop.table(0.5 * stats::rchisq(size, 1) + 1)
  units$w <- 1 / prob
  # The units are in random order already, so this is randomised systematic sampling.
  drawn <- diff(floor(c(0, cumsum(prob)) + stats::runif(1))) > 0
  list(truth = mean(units$y), data = with_nonresponse(units[drawn, ]))
}

kang_schafer <- function() {
  x <- ~ x1 + x2 + x3 + x4
  z <- ~ z1 + z2 + z3 + z4
  extra <- list(
    ~ z1 * z2 * z3 * z4, ~ sqrt(z1) * sqrt(z2) * sqrt(abs(z3)) * sqrt(z4),
    ~ log(z1) * log(z2) * log(abs(z3)) * log(z4)
  )
  sets <- list("10" = list(x), "01" = list(z), "11" = list(x, z))
  robust <- function(response, outcome) {
    function(data) multiply_robust_impute(data, y ~ 1, ~w, outcome, response)
  }
  codes <- c("10|10", "10|01", "01|10", "01|01", "11|10", "11|01", "10|11", "01|11", "11|11")
  methods <- c(
    lapply(list("NN 00|10" = x, "NN 00|01" = z), function(on) {
      function(data) knn_impute(data, stats::update(on, y ~ .), ~w, distance = "euclidean")
    }),
    stats::setNames(nm = paste("MR", codes), lapply(strsplit(codes, "|", fixed = TRUE), function(code) {
      robust(sets[[code[1]]], sets[[code[2]]])
    })),
    lapply(list(MR2 = extra[1], MR3 = extra[2], MR4 = extra[3], MR5 = extra), function(more) {
      robust(list(z), c(z, more))
    })
  )
  errors <- repeat_runs(runs, function() {
    sample <- kang_schafer_sample()
    vapply(methods, function(method) {
      stats::weighted.mean(completed(method(sample$data))$y, sample$data$w) - sample$truth
    }, numeric(1))
  })
  data.frame(
    estimator = names(methods), rb_percent = round(colMeans(errors) / 2.1, 2),
    published_rb = c(-0.8, -3.8, 0, 0.1, 0, -1.2, 0, 0, 0, 0, 0, -0.49, -0.52, -0.55, -0.42),
    rmse = sqrt(colMeans(errors^2)),
    published_rmse = c(2.21, 8.21, 1.4, 1.63, 1.4, 3.05, 1.4, 1.64, 1.4, 1.4, 1.4, 2.03, 1.91, 1.9, 1.92)
  )
}
section("robust", "Kang and Schafer, as in Haziza (2019); codes are response|outcome models", kang_schafer())

ilocos <- function() {
  path <- Sys.getenv("ILOCOS")
  homes <- if (nzchar(path)) get(load(path)) else dataset("Ilocos", "ineq")
  homes$domain <- pmin(5, (homes$AP.family.size + 1) %/% 2)
  missing <- stats::runif(nrow(homes)) > c(0.55, 0.6, 0.65, 0.7, 0.75)[homes$domain]
  lapply(list(quote(log(income)), quote(AP.income)), function(target) {
    homes$y <- replace(eval(target, homes), missing, NA)
    spread <- function(...) {
      means <- repeat_runs(runs, function() {
        y <- completed(hotdeck_impute(homes, y ~ 1, ~AP.weight, ...))$y
        drop(rowsum(homes$AP.weight * y, homes$domain) / rowsum(homes$AP.weight, homes$domain))
      })
      apply(means, 2, stats::var)
    }
    data.frame(
      target = deparse(target), domain = 1:5, size = tabulate(homes$domain),
      variance_cut = spread() / spread("balanced", domains = ~domain)
    )
  })
}
if (nzchar(Sys.getenv("ILOCOS")) || nzchar(system.file(package = "ineq"))) {
  section("ilocos", "Ilocos: imputation variance of plain over balanced hot deck", ilocos())
}

boundary <- function(dimension) {
  formula <- stats::reformulate(paste0("X", seq_len(dimension)), "y")
  results <- repeat_runs(runs / 2, function() {
    x <- matrix(stats::runif(400 * dimension), 400)
    units <- data.frame(X1 = x[, 1], X2 = x[, dimension], response = 0.95 - 0.8 * rowMeans(x)^2)
    units$y <- rowSums(exp(2 * x)) + stats::rnorm(400, sd = 0.5)
    sample <- with_nonresponse(units)
    kernel <- kernel_impute(sample, formula, m = 10)
    plain <- knn_impute(sample, formula, k = summary(kernel)$classes$pool)
    estimate <- rubin_variance(kernel, statistic = "mean")
    c(
      outcome(estimate, dimension * (exp(2) - 1) / 2),
      kernel = coef(estimate)[[1]] - mean(units$y), knn = mean(completed(plain)$y - units$y)
    )
  })
  data.frame(auxiliaries = dimension, bias = t(colMeans(results[, c("kernel", "knn")])), calibration(results))
}
section("kernel", "Kernel imputation and plain kNN with the same pool, n = 400", lapply(1:2, boundary))

joint <- function() {
  methods <- list(
    balanced_knn = balanced_knn_impute, knn = knn_impute, pmm = pmm_impute,
    kernel = function(data, formula) kernel_impute(data, formula, m = 1),
    hotdeck = function(data, formula) hotdeck_impute(data, y1 + y2 + y3 ~ 1)
  )
  errors <- repeat_runs(ceiling(runs / 50), function() {
    x <- stats::rnorm(10000)
    y <- 0.5 * x + stats::rnorm(10000) + matrix(stats::rnorm(30000, sd = 0.8), 10000)
    y <- cbind(y1 = y[, 1], y2 = exp(y[, 2] / 3), y3 = -y[, 3])
    file <- data.frame(x, replace(y, stats::runif(30000) < 0.25, NA))
    vapply(methods, function(method) {
      filled <- completed(method(file, y1 + y2 + y3 ~ x))[colnames(y)]
      max(abs(stats::cor(filled) - stats::cor(y)))
    }, numeric(1))
  })
  data.frame(method = names(methods), mean = colMeans(errors), worst = apply(errors, 2, max))
}
section("joint", "Largest error in the correlations of three targets, each 25% missing, n = 10,000", joint())
