# What options and summaries cost, as multiples of a plain call. All run on two threads.

source("tools/benchmarks/common.R")
options(svyimpute.threads = 2)

multiple_of <- function(job, call, plain, most = NA) {
  times <- c(seconds(call), seconds(plain))
  ratio <- times[1] / times[2]
  goal <- if (is.na(most)) "" else sprintf(", at most %g%s", most, if (ratio > most) " MISSED" else "")
  cat(sprintf("%-78s %7.3f s | plain %7.3f s | %5.2f times%s\n", job, times[1], times[2], ratio, goal))
}

four <- y ~ X1 + X2 + X3 + X4
file <- transform(normal_file(3e4), z = stats::rnorm(3e4), band = sample(-2:2, 3e4, TRUE))
knn <- function(rules = NULL) function() knn_impute(file, four, k = 20, rules = rules)
# Nine donors in ten break each. The last two are no bounds, so they cannot narrow the search.
broken <- list(
  ~ y > 2.87, ~ y >= band & y < band + 0.65, ~ y > X1 + 2.56, ~ abs(y - z) < 0.3,
  ~ round(1000 * (y + z)) %% 10 == 0, ~ abs(y - X1) > 3.3
)
for (rules in broken) {
  multiple_of(paste("kNN, n = 30,000, k = 20, rules =", deparse1(rules)), knn(rules), knn(), 20)
}
multiple_of("Kernel imputation, 20 files", function() kernel_impute(file, four), knn(), 30)

file <- normal_file(1e5)
calls <- alist(
  regression_impute(file, four), am_impute(file, four), knn_impute(file, four), knn_impute(file, four, k = 20),
  balanced_knn_impute(file, four), balanced_knn_impute(file, four, k = 20), pmm_impute(file, four),
  hotdeck_impute(file, y ~ 1), chained_impute(file, four), regression_impute(file, four, residuals = "random"),
  regression_impute(file, four, residuals = "balanced"), hotdeck_impute(file, y ~ 1, selection = "balanced")
)
for (call in calls) {
  imputed <- eval(call)
  multiple_of(paste("summary() of", deparse1(call)), function() summary(imputed), function() eval(call), 1)
}
