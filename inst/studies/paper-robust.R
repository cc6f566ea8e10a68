# The two tables of Haziza (2019): the populations of Kang and Schafer, a new one in each run.

kang_schafer <- function(size = 10000) {
  x <- matrix(stats::rnorm(4 * size), size, dimnames = list(NULL, paste0("x", 1:4)))
  data.frame(
    x, y = drop(210 + x %*% c(27.4, 13.7, 13.7, 13.7)) + stats::rnorm(size),
    z1 = exp(x[, 1] / 2), z2 = x[, 2] / (1 + exp(x[, 1])) + 10, z3 = (x[, 1] * x[, 3] / 25 + 0.6)^3,
    z4 = (x[, 2] + x[, 4] + 20)^2, response = drop(stats::plogis(-x %*% c(1, -0.5, 0.25, 0.1))),
    size = 0.5 * stats::rchisq(size, 1) + 1
  )
}

x <- ~ x1 + x2 + x3 + x4
z <- ~ z1 + z2 + z3 + z4
extra <- list(
  ~ z1 * z2 * z3 * z4, ~ sqrt(z1) * sqrt(z2) * sqrt(abs(z3)) * sqrt(z4),
  ~ log(z1) * log(z2) * log(abs(z3)) * log(z4)
)

nearest <- function(on) function(d) knn_impute(d, stats::update(on, y ~ .), distance = "euclidean")

robust <- function(response, outcome) function(d) multiply_robust_impute(d, y ~ 1, NULL, outcome, response)

# The package has no such imputer. The regression's predictions are shifted by the respondents' residuals,
# each weighted by its odds of nonresponse.
doubly_robust <- function(response, outcome) {
  function(d) {
    file <- d$variables
    w <- stats::weights(d)
    seen <- !is.na(file$y)
    columns <- lapply(c(response, outcome), stats::model.matrix, file)
    p <- stats::glm.fit(columns[[1]], seen, w / mean(w), family = stats::quasibinomial())$fitted.values
    m <- drop(columns[[2]] %*% stats::lm.wfit(columns[[2]][seen, ], file$y[seen], w[seen])$coefficients)
    file$y[!seen] <- m[!seen] + sum((w * (1 / p - 1) * (file$y - m))[seen]) / sum(w[!seen])
    file
  }
}

# A code says which response models and which outcome models are used: the right one, the wrong one or both.
coded <- function(label, make, codes) {
  sets <- list("10" = list(x), "01" = list(z), "11" = list(x, z))
  methods <- lapply(strsplit(codes, "|", fixed = TRUE), function(code) {
    models <- sets[code]
    make(models[[1]], models[[2]])
  })
  stats::setNames(methods, paste(label, codes))
}
codes <- c("10|10", "10|01", "01|10", "01|01", "11|10", "11|01", "10|11", "01|11", "11|11")
methods <- c(
  "NN 00|10" = nearest(x), "NN 00|01" = nearest(z), coded("DR", doubly_robust, codes[1:4]), coded("MR", robust, codes),
  lapply(list(MR2 = extra[1], MR3 = extra[2], MR4 = extra[3], MR5 = extra), function(more) robust(list(z), c(z, more)))
)

section("tables", "Kang and Schafer; codes are response|outcome models", {
  found <- measures(
    kang_schafer, ~y, sample_pps(800, ~size), ~response, methods,
    statistic = "mean", runs = runs_asked(1000)
  )
  data.frame(estimator = found$method, rb = 100 * found$relative_bias, rmse = found$rmse, failed = found$failed)
})
