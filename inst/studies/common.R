# Shared by the study scripts, which run as `Rscript inst/studies/<name>.R [runs] [section ...]`.

library(svyimpute)
options(svyimpute.threads = 1, width = 130)

runs_asked <- function(default) {
  given <- commandArgs(trailingOnly = TRUE)
  if (length(given) > 0) as.integer(given[1]) else default
}

# One row for each run. Every run has its own seed, so the cores do not matter.
repeat_runs <- function(runs, run) {
  cores <- if (.Platform$OS.type == "unix") parallelly::availableCores() else 1
  seeds <- sample.int(1e9, runs + 1)
  results <- parallel::mclapply(seeds[-1], mc.cores = cores, function(seed) {
    set.seed(seed)
    run()
  })
  set.seed(seeds[1])
  failed <- vapply(results, inherits, logical(1), "try-error")
  if (any(failed)) stop(results[[which(failed)[1]]])
  do.call(rbind, results)
}

show <- function(title, rows) {
  cat("\n", title, "\n", sep = "")
  print(if (is.data.frame(rows)) rows else do.call(rbind, rows), digits = 3, row.names = FALSE)
}

# Shown unless other sections are asked for. Its seed does not depend on which are.
section <- function(name, title, rows) {
  asked <- commandArgs(trailingOnly = TRUE)[-1]
  if (length(asked) == 0 || name %in% asked) {
    set.seed(sum(utf8ToInt(name)))
    show(title, rows)
  }
}

# One run's first estimate, with its variance and whether its interval covers.
outcome <- function(estimate, truth, which = 1) {
  bounds <- confint(estimate)[which, ]
  c(
    error = coef(estimate)[[which]] - truth, variance = vcov(estimate)[which, which],
    naive = variance_components(estimate)$naive[which],
    covers = bounds[[1]] <= truth && truth <= bounds[[2]]
  )
}

# `runs` has the columns of outcome(). Ratios are to the Monte Carlo variance or mean square error.
calibration <- function(runs) {
  spread <- stats::var(runs[, "error"])
  data.frame(
    bias_in_se = mean(runs[, "error"]) / sqrt(spread),
    variance_ratio = mean(runs[, "variance"]) / spread,
    mse_ratio = mean(runs[, "variance"]) / mean(runs[, "error"]^2),
    naive_ratio = mean(runs[, "naive"]) / spread,
    coverage = mean(runs[, "covers"])
  )
}

# Logistic response probabilities that rise with `score` and average `rate`.
response_model <- function(score, rate) {
  gap <- function(intercept) mean(stats::plogis(intercept + score)) - rate
  stats::plogis(stats::uniroot(gap, c(-50, 50))$root + score)
}

with_nonresponse <- function(sample) {
  sample$y[stats::runif(nrow(sample)) > sample$response] <- NA
  sample
}

# Simple random sampling of a fraction of each stratum, with nonresponse, as a survey design.
stratified_sample <- function(population, fraction, stratum = population$stratum) {
  stratum <- if (is.factor(stratum)) stratum else as.integer(stratum)
  members <- split(seq_len(nrow(population)), stratum)
  draw <- function(rows, f) sample(rows, round(f * length(rows)))
  rows <- unlist(Map(draw, members, fraction), use.names = FALSE)
  sample <- with_nonresponse(population[rows, ])
  sample$stratum <- factor(stratum[rows])
  sample$size <- lengths(members)[sample$stratum]
  # Survey warns of a census that its population sizes look like sampling fractions.
  suppressWarnings(survey::svydesign(ids = ~1, strata = ~stratum, fpc = ~size, data = sample))
}

cluster_sample <- function(population, clusters) {
  all <- unique(population$cluster)
  sample <- with_nonresponse(population[population$cluster %in% sample(all, clusters), ])
  sample$size <- length(all)
  survey::svydesign(ids = ~cluster, fpc = ~size, data = sample)
}

# The five populations of Hasler and Craiu as y1 to y5, with their 16 strata and 75% response. The
# paper does not give the slope of its response model.
hasler_craiu_population <- function(size = 10000) {
  gamma <- stats::rgamma(size, 3, scale = 1 / 6)
  x1 <- stats::runif(size)
  x2 <- stats::runif(size)
  x3 <- stats::runif(size)
  x4 <- (gamma - min(gamma)) / diff(range(gamma))
  means <- cbind(
    y1 = 1 + 5 * x1 + x2 + x3 + x4,
    y2 = 2 + cos(pi * x1 + pi) + sin(4 * pi * x2) + exp(-(x3 - 0.5)^2) + (x4 - 0.5)^2,
    y3 = 1 + cos(2 * pi * x1) + x1 * x2 + x3^2 * x4,
    y4 = 2 + cos(pi * (x1 + x2)) * sin(pi * (x3 + x4)),
    y5 = 1
  )
  halve <- function(stratum, x) 2 * stratum + (x > stats::ave(x, stratum, FUN = stats::median))
  data.frame(
    x1, x2, x3, x4, means + stats::rnorm(size, sd = 0.1),
    stratum = Reduce(halve, list(x1, x2, x3, x4), numeric(size)), response = response_model(2 * x1, 0.75)
  )
}

dataset <- function(name, package, file = name) {
  store <- new.env()
  utils::data(list = file, package = package, envir = store)
  store[[name]]
}
