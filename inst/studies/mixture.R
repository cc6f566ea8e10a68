# Mixture weights: Tables 5.1 to 5.3 of Hasler (2015), and coverage in samples and in censuses.

script <- sub("--file=", "", grep("^--file=", commandArgs(), value = TRUE))
source(file.path(dirname(script), "common.R"))
set.seed(2015)
runs <- runs_asked(2000)

estimators <- list(
  "1" = list(method = "auxiliary", components = 1), "1a" = list(method = "auxiliary", components = 2),
  "2" = list(components = 1), "2a" = list(components = 2, pooled = FALSE), "2aa" = list(components = 2),
  "3" = list(method = "calibration", components = 1), "3a" = list(method = "calibration", components = 2),
  "4" = list(method = "constant", components = 1), "4a" = list(method = "constant", components = 2)
)

# The thesis does not give the slope of its response model. This one gives the respondents' mean the
# bias in its tables.
with_response <- function(population, relative_bias) {
  y <- population$y
  gap <- function(slope) {
    stats::weighted.mean(y, response_model(slope * y, 0.7)) / mean(y) - 1 - relative_bias
  }
  cbind(population, stratum = 1, response = response_model(stats::uniroot(gap, c(-3, 3))$root * y, 0.7))
}

two_groups <- function(size, sd) {
  y <- stats::rnorm(size, c(0, 5), c(1, sd))
  data.frame(y = y, upper = stats::dnorm(y, 5, sd) > stats::dnorm(y))
}
setting_1 <- function(size) {
  units <- two_groups(size, 1)
  units$x1 <- ifelse(units$upper, 1 + 10 * units$y, 4 + 3 * units$y) + stats::rnorm(size)
  with_response(units[c("y", "x1")], 0.239)
}
setting_2 <- function(size) {
  units <- two_groups(size, 2)
  noise <- function(upper, lower) stats::rnorm(size, sd = ifelse(units$upper, upper, lower))
  units$x1 <- ifelse(units$upper, 1 + 10 * units$y^2, 4 + 3 * units$y) + noise(3, 1)
  units$x2 <- ifelse(units$upper, 4, 1 - 6 * units$y) + noise(10, 3)
  with_response(units[c("y", "x1", "x2")], 0.206)
}
setting_3 <- function() {
  towns <- dataset("MU284", "sampling")
  towns <- towns[towns$RMT85 < 1000, ]
  with_response(data.frame(y = log(towns$RMT85 / stats::sd(towns$RMT85)), x1 = log(towns$P85)), 0.61)
}

study <- function(population, fraction, bootstrapped, names) {
  formula <- stats::reformulate(grep("^x", colnames(population), value = TRUE), "y")
  truth <- mean(population$y)
  one <- function(design, name) {
    weights <- do.call(mixture_weights, c(list(design, formula), estimators[[name]]))
    boot <- if (name %in% bootstrapped) outcome(boot_variance(weights, NULL, "mean", replicates = 100), truth)
    c(outcome(analytic_variance(weights, statistic = "mean"), truth), boot = boot[c(2, 4)] + numeric(2))[1:6]
  }
  results <- repeat_runs(runs, function() {
    design <- stratified_sample(population, fraction)
    unlist(lapply(names, function(name) {
      tryCatch(suppressWarnings(one(design, name)), svyimpute_error = function(error) rep(NA, 6))
    }))
  })
  lapply(seq_along(names), function(i) {
    own <- results[, 6 * (i - 1) + 1:6]
    means <- colMeans(own, na.rm = TRUE)
    data.frame(
      estimator = names[i], rb_e3 = 1e3 * means[1] / truth, var_e4 = 1e4 * stats::var(own[, 1], na.rm = TRUE),
      analytic_e4 = 1e4 * means[2], coverage = means[4], boot_e4 = 1e4 * means[5], boot_coverage = means[6],
      failed = sum(is.na(own[, 1]))
    )
  })
}

all <- names(estimators)
show("Setting 1, census", study(setting_1(500), 1, c("3", "3a"), all))
show("Setting 2, census", study(setting_2(500), 1, c("3", "3a"), all))
show("Setting 3, census", study(setting_3(), 1, c("3", "3a"), all))
sampled <- c("2aa", "3", "3a")
show("Setting 1, 500 of 20,000", study(setting_1(20000), 0.025, sampled, sampled))
