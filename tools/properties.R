# Usage: Rscript tools/properties.R [treatments|designs] [cases] [first seed]
# Runs the random cases of the tests against the installed packages, and lists the seeds of each outcome.
# `treatments` checks the promises of every method on awkward files; `designs` compares variances with survey's.
# About one design in a thousand has ten or so units that carry its weight, and is calibrated. Replicates are then far
# from linear, in survey too, and the case is listed as a violation.

library(svyimpute)
`%||%` <- rlang::`%||%`
options(svyimpute.threads = 1, rlang_backtrace_on_error = "none")
for (helper in c("data", "entries", "properties", "designs")) source(sprintf("tests/testthat/helper-%s.R", helper))

given <- commandArgs(trailingOnly = TRUE)
kind <- match.arg(c(given, "treatments")[1], c("treatments", "designs"))
numbers <- as.integer(given[-1])
seeds <- c(numbers[-1], 1)[1] - 1 + seq_len(c(numbers, if (kind == "designs") 5000 else 1e5)[1])
cores <- if (.Platform$OS.type == "unix") parallelly::availableCores() else 1
results <- parallel::mclapply(seeds, mc.cores = cores, function(seed) {
  setTimeLimit(elapsed = 60)
  if (kind == "designs") design_case(seed) else property_case(seed)
})
stopifnot("a process died" = all(vapply(results, function(result) is.character(result) && !is.object(result), TRUE)))

outcomes <- unlist(results)
labels <- trimws(paste(names(outcomes), outcomes))
cat("survey", format(utils::packageVersion("survey")), "\n")
for (label in sort(unique(labels))) {
  cat(sum(labels == label), label, "| seeds", utils::head(rep(seeds, lengths(results))[labels == label]), "\n")
}
quit(status = !all(outcomes == "passed" | startsWith(outcomes, "refused")))
