# Usage: Rscript tools/ties.R [samples]
# The largest standard error over the median one, for each neighbour method in small samples whose auxiliaries are
# tied or discrete. A local fit that extrapolates shows up as a ratio in the tens. Fails above 3.

library(svyimpute)
options(svyimpute.threads = 1)
source("tests/testthat/helper-ties.R")

samples <- as.integer(c(commandArgs(trailingOnly = TRUE), 10000)[1])
kinds <- rep_len(names(tied_files), samples)
cores <- if (.Platform$OS.type == "unix") parallelly::availableCores() else 1
errors <- do.call(rbind, parallel::mclapply(seq_len(samples), mc.cores = cores, function(seed) {
  tied_errors(seed, kinds[seed])
}))
ratios <- apply(errors, 2, tapply, kinds, function(own) max(own, na.rm = TRUE) / stats::median(own, na.rm = TRUE))
print(round(ratios, 2))
cat(sum(is.na(errors)), "of", length(errors), "were refused, as when no respondent shares a recipient's level.\n")
quit(status = max(ratios) > 3)
