# Records what the installed package gives, for the tests that later versions must pass. Run it on a release. An
# existing file is the record of an earlier one and is never replaced.

library(svyimpute)
for (helper in c("data", "stored", "released")) source(sprintf("tests/testthat/helper-%s.R", helper))

record <- function(name, value) {
  path <- file.path("tests/testthat/fixtures", paste0(name, ".rds"))
  if (file.exists(path)) cat(path, "is kept.\n") else saveRDS(value, path, compress = "xz")
  invisible(readRDS(path))
}

format <- paste0("format-", mean_impute(data.frame(y = c(1, NA)), y ~ 1)$format)
stored <- record(format, {
  results <- stored_results()
  list(results = results, readings = lapply(results, stored_readings))
})
record(paste0(format, "-variances"), lapply(stored$results, stored_variances))
record("released-results", released_results())
