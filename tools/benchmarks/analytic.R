source("tools/benchmarks/common.R")

file <- normal_file(1e6)
file$domain <- sample.int(100, 1e6, replace = TRUE)
design <- survey::svydesign(ids = ~1, weights = rep(20, 1e6), data = file)
for (imputer in c("regression_impute", "knn_impute")) {
  imputed <- match.fun(imputer)(design, y ~ X1 + X2 + X3 + X4)
  filled <- suppressMessages(as_svydesign(imputed))
  compare(
    paste0("Analytic, 10^6 rows, 100 domains, ", sub("_impute", "", imputer)),
    function() analytic_variance(imputed, statistic = "mean", by = ~domain),
    "survey::svyby", function() survey::svyby(~y, ~domain, filled, survey::svymean)
  )
}
