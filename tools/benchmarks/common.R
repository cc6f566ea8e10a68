# Shared by the benchmarks, which run from the project's root.

library(svyimpute)
set.seed(1)

# The median time of a call, repeated for about a second if it is quick.
seconds <- function(call) {
  time <- function(times) {
    start <- Sys.time()
    for (i in seq_len(times)) call()
    as.double(Sys.time() - start, units = "secs") / times
  }
  first <- time(1)
  if (first > 5) first else stats::median(replicate(3, time(min(500, ceiling(0.3 / first)))))
}

# The most megabytes that a call holds beyond what was there before. Linux only.
peak_megabytes <- function(call) {
  if (!file.exists("/proc/self/clear_refs")) {
    return(NA)
  }
  status <- function(field) {
    as.double(gsub("\\D", "", grep(field, readLines("/proc/self/status"), value = TRUE))) / 1024
  }
  gc()
  writeLines("5", "/proc/self/clear_refs")
  before <- status("^VmRSS")
  call()
  status("^VmHWM") - before
}

# `scale` extrapolates the peer's time from a shorter run.
compare <- function(job, ours, peer_name, peer, scale = 1) {
  memory <- peak_megabytes(ours)
  own <- seconds(ours)
  theirs <- seconds(peer) * scale
  cat(sprintf(
    "%-46s %9.4f s %6.0f MB | %-28s %9.3f s | %7.1f times faster\n",
    job, own, memory, peer_name, theirs, theirs / own
  ))
}

# Normal auxiliaries X1, X2, ... and a target with a quarter missing.
normal_file <- function(rows, auxiliaries = 4) {
  file <- data.frame(matrix(stats::rnorm(rows * auxiliaries), rows))
  file$y <- rowSums(file) + stats::rnorm(rows)
  file$y[stats::runif(rows) < 0.25] <- NA
  file
}
