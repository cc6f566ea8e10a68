# Usage: Rscript tools/properties.R [cases] [first seed]
# Runs the random cases of the tests against the installed package, and lists the seeds of each failure.

library(svyimpute)
options(svyimpute.threads = 1, rlang_backtrace_on_error = "none")
for (helper in c("entries", "properties")) source(sprintf("tests/testthat/helper-%s.R", helper))

given <- as.integer(commandArgs(trailingOnly = TRUE))
seeds <- c(given[-1], 1)[1] - 1 + seq_len(c(given, 1e5)[1])
cores <- if (.Platform$OS.type == "unix") parallelly::availableCores() else 1
outcomes <- unlist(parallel::mclapply(seeds, mc.cores = cores, function(seed) {
  setTimeLimit(elapsed = 20)
  property_case(seed)
}))
stopifnot("a process died" = length(outcomes) == length(seeds))
for (outcome in unique(outcomes)) {
  cat(sum(outcomes == outcome), outcome, "| seeds", utils::head(seeds[outcomes == outcome]), "\n")
}
quit(status = !all(outcomes %in% c("passed", "refused")))
