# The time of chains, edits, replicates, statistics and released files at 10,000 and at 100,000 rows. Ten times the rows
# should take at most 15 times as long.

source("tools/benchmarks/common.R")

# Three items with holes, of which two add up to the third, in a stratified design with clusters.
survey_of <- function(rows) {
  file <- normal_file(rows)
  file[c("a", "b")] <- exp(file[c("X1", "X2")] + stats::rnorm(2 * rows))
  home <- (seq_len(rows) + 1) %/% 2
  file <- cbind(file, total = file$a + file$b, size = exp(file$X1), home = home)
  file <- cbind(file, cluster = home %/% 10, stratum = home %/% 10 %% 40, domain = home %% 10)
  for (name in c("a", "b")) file[[name]][stats::runif(rows) < 0.2] <- NA
  file$rent <- replace(file$a[2 * file$home - 1], stats::runif(rows) < 0.1, NA)
  survey::svydesign(~cluster, strata = ~stratum, weights = 10 + file$domain, data = file)
}

calls <- alist(
  chained_impute(design, y + a + b ~ X1 + X2 + X3), deductive_impute(design, a + b ~ 1, rules = ~ a + b == total),
  prorate(by_ratio, ~ a + b == total), regression_impute(design, a ~ X1, rules = ~ a >= 0, residuals = "random"),
  knn_impute(design, rent ~ X1 + X2, per = ~home), knn_impute(design, four, k = 5, weighted = TRUE),
  knn_impute(design, four, k = 20, rules = ~ y > X1 + 2.56), kernel_impute(design, four, m = 5),
  kernel_impute(design, four, m = 5, k = 30),
  predict(by_knn, design$variables), summary(by_knn), add_replicates(chain, 10),
  boot_variance(stored, y ~ a + X1, "regression"), boot_variance(stored, ~a, "gini"),
  analytic_variance(by_knn, ~y, "ratio", by = ~domain, denominator = ~size), as_svrepdesign(stored),
  write_release(stored, tempfile(fileext = ".csv"))
)

times <- vapply(c(1e4, 1e5), function(rows) {
  design <- survey_of(rows)
  four <- y ~ X1 + X2 + X3 + X4
  chain <- chained_impute(design, y + a + b ~ X1 + X2 + X3)
  inputs <- list(
    design = design, four = four, chain = chain, stored = add_replicates(chain, 10), by_knn = knn_impute(design, four),
    by_ratio = ratio_impute(design, a + b ~ size)
  )
  quietly <- function(call) function() suppressMessages(suppressWarnings(eval(call, inputs)))
  vapply(calls, function(call) with_threads(2, seconds(quietly(call))), numeric(1))
}, numeric(length(calls)))

growth <- times[, 2] / times[, 1]
cat(sep = "", sprintf(
  "%-90s %7.3f s %7.3f s | %4.1f times%s\n",
  vapply(calls, deparse1, ""), times[, 1], times[, 2], growth, ifelse(growth > 15, " MISSED", "")
))
