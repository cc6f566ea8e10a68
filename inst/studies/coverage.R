# Variance bias and coverage: every imputer by every variance method, design and population.
# Sections are named like skewed-two_stage-0.4.

script <- sub("--file=", "", grep("^--file=", commandArgs(), value = TRUE))
source(file.path(dirname(script), "common.R"))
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
  simple = function(units, f) stratified_sample(cbind(units, stratum = 1), f),
  stratified = function(units, f) stratified_sample(cbind(units, stratum = units$class), f * c(0.7, 1, 1.3)),
  unequal = function(units, f) {
    units$prob <- sampling::inclusionprobabilities(units$size, round(f * nrow(units)))
    units <- units[sample.int(nrow(units)), ]
    drawn <- diff(floor(c(0, cumsum(units$prob)) + stats::runif(1))) > 0
    survey::svydesign(ids = ~1, fpc = ~prob, pps = "brewer", data = with_nonresponse(units[drawn, ]))
  },
  two_stage = function(units, f) {
    within <- if (f < 0.1) 4 else 10
    members <- split(seq_len(nrow(units)), units$cluster)
    rows <- unlist(lapply(sample(members, round(f * nrow(units) / within)), sample, within))
    sample <- cbind(with_nonresponse(units[rows, ]), row = rows, clusters = length(members), units = 20)
    survey::svydesign(ids = ~ cluster + row, fpc = ~ clusters + units, data = sample)
  }
)

imputers <- alist(
  mean = mean_impute(design, y ~ 1 | class), ratio = ratio_impute(design, y ~ x),
  regression = regression_impute(design, y ~ x, residuals = "random"), auxiliary = auxiliary_impute(design, y ~ x),
  additive = am_impute(design, y ~ x),
  robust = multiply_robust_impute(design, y ~ 1, outcome = ~x, response = ~ factor(class)),
  hotdeck = hotdeck_impute(design, y ~ 1 | class), fractional = fractional_impute(design, y ~ 1 | class),
  nearest = knn_impute(design, y ~ x), matching = pmm_impute(design, y ~ x),
  balanced_knn = balanced_knn_impute(design, y ~ x), kernel = kernel_impute(design, y ~ x, m = 10)
)
variances <- alist(
  reverse = analytic_variance(imputed), two_phase = analytic_variance(imputed, approach = "two_phase"),
  response = analytic_variance(imputed, model = "response"), bootstrap = boot_variance(imputed, replicates = 100),
  jackknife = jackknife_variance(imputed, groups = if (isFALSE(imputed$design$pps)) 50)
)

one_run <- function(units, draw, fraction) {
  design <- draw(units, fraction)
  measure <- function(estimate) {
    error <- coef(estimate)[[1]] - sum(units$y)
    c(error, vcov(estimate), abs(error) <= stats::qt(0.975, estimate$df) * sqrt(vcov(estimate)))
  }
  results <- lapply(imputers, function(call) {
    imputed <- suppressWarnings(eval(call, list(design = design)))
    lapply(variances, function(call) measure(suppressWarnings(eval(call, list(imputed = imputed)))))
  })
  rubin <- measure(rubin_variance(eval(imputers$kernel)))
  design$variables$y <- units[rownames(design$variables), "y"]
  c(unlist(results), rubin, measure(analytic_variance(mean_impute(design, y ~ 1))))
}

# Each cell is the mean variance estimate over the mean square error, and the coverage in %.
cells <- function(units, draw, fraction) {
  results <- repeat_runs(runs, function() one_run(units, draw, fraction))
  columns <- function(which) results[, seq(which, ncol(results), 3)]
  text <- sprintf("%.2f %4.1f", colMeans(columns(2)) / colMeans(columns(1)^2), 100 * colMeans(columns(3)))
  main <- seq_len(length(imputers) * length(variances))
  table <- matrix(text[main], length(imputers), byrow = TRUE, dimnames = list(NULL, names(variances)))
  errors <- columns(1)[, seq(1, max(main), length(variances))]
  data.frame(
    imputer = names(imputers), bias_in_se = round(colMeans(errors) / apply(errors, 2, stats::sd), 2), table,
    rubin = ifelse(names(imputers) == "kernel", text[max(main) + 1], ""), full_response = text[max(main) + 2]
  )
}

settings <- expand.grid(
  design = names(designs), fraction = c(0.02, 0.4), population = names(populations), stringsAsFactors = FALSE
)
for (setting in split(settings, seq_len(nrow(settings)))) {
  name <- paste(setting$population, setting$design, setting$fraction, sep = "-")
  units <- populations[[setting$population]](if (setting$fraction < 0.1) 307 else 30)
  section(name, name, cells(units, designs[[setting$design]], setting$fraction))
}
