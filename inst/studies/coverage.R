# Variance bias and coverage: every imputer but the forest by every variance method, design and population.
# Sections are named like skewed-two_stage-0.4. The last, again, repeats the cells that miss in their stored tables.

runs <- runs_asked(1000)

# The auxiliary is scaled so that the target's mean given it is near the auxiliary itself, which lets
# every model hold roughly. Response is 55, 70 and 85% in its thirds, which are also the classes.
schools <- dataset("apipop", "survey", "api")
schools <- schools[!is.na(schools$enroll), ]
schools <- schools[order(schools$dnum)[1:6140], ]
population <- function(y, x, keep) {
  units <- data.frame(y, x, size = sqrt(schools$enroll), cluster = rep(1:307, each = 20))
  units <- units[units$cluster %in% round(seq(1, 307, length.out = keep)), ]
  units$x <- stats::fitted(stats::lm(y ~ x, units))
  units$class <- ceiling(3 * rank(units$x, ties.method = "first") / nrow(units))
  units$response <- c(0.55, 0.7, 0.85)[units$class]
  units
}
populations <- list(
  symmetric = function(keep) population(schools$api00, schools$meals, keep),
  skewed = function(keep) population(schools$enroll, schools$api.stu, keep)
)

designs <- list(
  simple = sample_srs,
  stratified = function(f) sample_stratified(f, ~class, c(0.7, 1, 1.3)),
  unequal = function(f) sample_pps(f, ~size),
  two_stage = function(f) if (f < 0.1) sample_two_stage(5 * f, ~cluster, 4) else sample_two_stage(2 * f, ~cluster, 10)
)

linear <- list(
  mean = function(d) mean_impute(d, y ~ 1 | class),
  ratio = function(d) ratio_impute(d, y ~ x),
  regression = function(d) regression_impute(d, y ~ x, residuals = "random"),
  auxiliary = function(d) auxiliary_impute(d, y ~ x),
  additive = function(d) am_impute(d, y ~ x),
  robust = function(d) multiply_robust_impute(d, y ~ 1, outcome = ~x, response = ~ factor(class)),
  hotdeck = function(d) hotdeck_impute(d, y ~ 1 | class),
  fractional = function(d) fractional_impute(d, y ~ 1 | class),
  nearest = function(d) knn_impute(d, y ~ x),
  matching = function(d) pmm_impute(d, y ~ x),
  balanced_knn = function(d) balanced_knn_impute(d, y ~ x),
  kernel = function(d) kernel_impute(d, y ~ x, m = 10)
)
variances <- list(
  reverse = analytic_variance,
  two_phase = function(x, ...) analytic_variance(x, ..., approach = "two_phase"),
  response = function(x, ...) analytic_variance(x, ..., model = "response"),
  bootstrap = bootstrap(50),
  jackknife = function(x, ...) jackknife_variance(x, ..., groups = 25)
)
straight_line <- function(data, weights) {
  seen <- !is.na(data$y)
  drop(cbind(1, data$x) %*% stats::lm.wfit(cbind(1, data$x[seen]), data$y[seen], weights[seen])$coefficients)
}
# Replicates in R are slow. A few keep the variance unbiased, and the intervals allow for them.
contests <- list(
  list(methods = linear, variance = variances),
  list(methods = linear["kernel"], variance = list(rubin = rubin_variance)),
  list(
    methods = list(custom = function(d) custom_impute(d, y ~ x, fun = straight_line, random = FALSE)),
    variance = list(bootstrap = bootstrap(10), jackknife = function(x, ...) jackknife_variance(x, ..., groups = 5))
  )
)

# One seed gives every contest the same samples, so full response shows how much of a cell's error is luck.
cells <- function(setting, contests, runs) {
  units <- populations[[setting$population]](if (setting$fraction < 0.1) 307 else 30)
  sampling <- designs[[setting$design]](setting$fraction)
  seed <- sample.int(1e9, 1)
  hold <- function(contest, response) {
    set.seed(seed)
    measures(units, ~y, sampling, response, contest$methods, contest$variance, runs = runs)
  }
  full <- hold(list(methods = estimate_ht(), variance = analytic_variance), respond_full())
  found <- do.call(rbind, lapply(contests, hold, ~response))
  # A combination that is always refused has no cell.
  found <- found[found$failed < runs, ]
  data.frame(
    found[c("method", "variance_method", "failed")],
    bias_in_se = round(found$bias / sqrt(found$variance), 2), ratio = round(1 + found$variance_bias, 3),
    coverage = 100 * found$coverage, full_ratio = round(1 + full$variance_bias, 3), full_coverage = 100 * full$coverage
  )
}

settings <- expand.grid(
  design = names(designs), fraction = c(0.02, 0.4), population = names(populations), stringsAsFactors = FALSE
)
settings <- split(settings, seq_len(nrow(settings)))
names(settings) <- vapply(settings, function(own) paste(own$population, own$design, own$fraction, sep = "-"), "")
for (name in names(settings)) {
  section(name, name, cells(settings[[name]], contests, runs))
}

# The target: a variance within a tenth, and coverage within two points, of what full response has.
judged <- function(table) {
  relative <- round(table$ratio / table$full_ratio, 3)
  gap <- round(table$coverage - table$full_coverage, 2)
  data.frame(table[c("method", "variance_method")], relative, gap, misses = abs(relative - 1) > 0.1 | abs(gap) > 2)
}

stored <- getOption("study.out", file.path(folder, "results"))

# Among a thousand cells some miss by chance. They get fresh samples, and four times as many.
again <- function(name) {
  first <- judged(utils::read.csv(file.path(stored, paste0("coverage-", name, ".csv"))))
  first <- first[first$misses, ]
  narrowed <- lapply(contests, function(contest) {
    own <- first[first$method %in% names(contest$methods) & first$variance_method %in% names(contest$variance), ]
    list(methods = contest$methods[unique(own$method)], variance = contest$variance[unique(own$variance_method)])
  })
  if (nrow(first) > 0) {
    second <- cells(settings[[name]], Filter(function(contest) length(contest$methods) > 0, narrowed), 4 * runs)
    cbind(setting = name, merge(first[1:4], judged(second), by = 1:2, suffixes = c("_first", "")))
  }
}
section("again", "Cells that missed, on fresh samples", lapply(names(settings), again))
