# Tables 5.1 to 5.3 of Hasler (2015), and coverage in samples.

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
  cbind(population, response = response_model(stats::uniroot(gap, c(-3, 3.1))$root * y, 0.7))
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

mixture_methods <- function(population) {
  formula <- stats::reformulate(grep("^x", names(population), value = TRUE), "y")
  lapply(estimators, function(settings) function(d) do.call("mixture_weights", c(list(quote(d), formula), settings)))
}

true_probabilities <- function(d) {
  survey::svydesign(~1, probs = ~response, data = d$variables[!is.na(d$variables$y), ])
}

# The bootstrap is for the two calibration estimators. One seed gives it the same samples.
study <- function(population, sampling = sample_census(), chosen = c(names(estimators), "true")) {
  methods <- c(mixture_methods(population), true = true_probabilities)[chosen]
  seed <- sample.int(1e9, 1)
  run <- function(methods, variance) {
    set.seed(seed)
    measures(population, ~y, sampling, ~response, methods, variance, "mean", runs_asked(1000))
  }
  found <- run(methods, analytic_variance)
  boot <- run(methods[c("3", "3a")], bootstrap(25))
  data.frame(
    estimator = chosen, rb = 1e3 * found$relative_bias, var = 1e4 * found$variance,
    estimated = 1e4 * found$variance * (1 + found$variance_bias), coverage = found$coverage,
    boot_coverage = boot$coverage[match(chosen, boot$method)], failed = found$failed
  )
}

units <- "relative bias in thousandths, variances in ten-thousandths"
section("5.1", paste("Table 5.1:", units), study(setting_1(500)))
section("5.2", paste("Table 5.2:", units), study(setting_2(500)))
section("5.3", paste("Table 5.3:", units), study(setting_3()))
section("sample", "Setting 1, 500 of 20,000", study(setting_1(20000), sample_srs(500), c("2aa", "3", "3a")))

# The thesis's populations are single draws, which we cannot repeat.
section("populations", "The relative bias in thousandths over 12 populations", lapply(1:2, function(setting) {
  biases <- replicate(12, {
    population <- list(setting_1, setting_2)[[setting]](500)
    found <- measures(
      population, ~y, sample_census(), ~response, mixture_methods(population),
      statistic = "mean", runs = ceiling(runs_asked(1000) / 10)
    )
    1e3 * found$relative_bias
  })
  data.frame(setting, estimator = names(estimators), least = apply(biases, 1, min), most = apply(biases, 1, max))
}))

section("large", "Setting 2 with 10,000 units", {
  population <- setting_2(10000)
  found <- measures(
    population, ~y, sample_census(), ~response, mixture_methods(population),
    statistic = "mean", runs = ceiling(runs_asked(1000) / 50)
  )
  data.frame(estimator = found$method, rb = 1e3 * found$relative_bias, rb_se = 1e3 * found$relative_bias_se)
})
