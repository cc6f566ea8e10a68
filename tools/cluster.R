# Usage: Rscript tools/cluster.R [jobs] [template]
# Runs two bootstraps, a set of stored replicates and a simulation in this session and then as jobs of Slurm, through
# future.batchtools. Fails unless the results are identical and each went to the queue. The working directory and the
# library with svyimpute must be shared with the nodes. A template for batchtools can name a partition or an account.

library(svyimpute)
arguments <- commandArgs(trailingOnly = TRUE)
jobs <- as.integer(c(arguments, 2)[1])
template <- if (length(arguments) > 1) arguments[2]
stopifnot("Slurm's sbatch is on the path" = nzchar(Sys.which("sbatch")))
# batchtools lists the jobs of $USER, and without it takes every job for lost.
if (!nzchar(Sys.getenv("USER"))) Sys.setenv(USER = Sys.info()[["user"]])

data(api, package = "survey")
schools <- apiclus1
schools$meals[1:20] <- NA
schools$awards[11:40] <- NA
design <- survey::svydesign(ids = ~dnum, weights = ~pw, fpc = ~fpc, data = schools)
chain <- function() chained_impute(design, avg.ed + meals + awards ~ api00 + stype)

computations <- list(
  "bootstrap of a chain" = function() boot_variance(chain(), ~ avg.ed + awards, "mean", replicates = 100),
  "stored replicates of a chain" = function() add_replicates(chain(), 100)$replicate_set$files,
  # Smaller bootstraps of totals stay in the session.
  "bootstrap of totals" = function() boot_variance(knn_impute(apipop, avg.ed ~ api00), replicates = 400),
  "simulation" = function() {
    simulate_survey(apipop, ~api00, sample_srs(200), respond_mar(~meals, rate = 0.7),
      methods = list(knn = function(d) knn_impute(d, api00 ~ meals)), variance = analytic_variance, runs = 40
    )
  }
)

seeded <- function(compute) {
  set.seed(1)
  suppressWarnings(compute(), classes = "svyimpute_warning")
}

# Slurm remembers a finished job for five minutes by default.
known_jobs <- function() {
  listed <- system2("squeue", c("--me", "--states=all", "--noheader", "--format=%i,%j"), stdout = TRUE)
  sub(",.*", "", grep(",svyimpute", listed, value = TRUE))
}

future::plan("sequential")
expected <- lapply(computations, seeded)

future::plan(future.batchtools::batchtools_slurm, workers = jobs, template = template)
passed <- vapply(names(computations), function(name) {
  before <- known_jobs()
  is_identical <- identical(seeded(computations[[name]]), expected[[name]])
  submitted <- setdiff(known_jobs(), before)
  cat(sprintf("%-30s %-10s jobs: %s\n", name, if (is_identical) "identical" else "DIFFERENT", toString(submitted)))
  is_identical && length(submitted) > 0
}, logical(1))
quit(status = !all(passed))
