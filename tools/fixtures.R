# Stores one result of every kind in the installed package's format. Run it once for each new format; an
# existing file is the record of a release and is never replaced.

library(svyimpute)
for (helper in c("data", "stored")) source(sprintf("tests/testthat/helper-%s.R", helper))

results <- stored_results()
path <- sprintf("tests/testthat/fixtures/format-%d.rds", results[[1]]$format)
stopifnot("this format has its fixture already" = !file.exists(path))
saveRDS(list(results = results, readings = lapply(results, stored_readings)), path, compress = "xz")
