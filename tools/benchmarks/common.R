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
  if (first > 4) first else stats::median(replicate(if (first > 1) 3 else 5, time(min(500, ceiling(0.15 / first)))))
}

with_threads <- function(threads, code) {
  before <- options(svyimpute.threads = threads)
  on.exit(options(before))
  code
}

# The most megabytes that a call holds beyond what was there before. Linux only. Memory that the process freed
# earlier may be used again unseen, so figures to compare come from fresh processes.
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

# `scale` extrapolates the peer's time from a shorter run. The peer is named as `package::function`.
compare <- function(job, ours, peer_name, peer, target = NA, scale = 1) {
  is_installed <- requireNamespace(sub("::.*", "", peer_name), quietly = TRUE)
  report(job, ours, peer_name, if (is_installed) seconds(peer) * scale, target)
}

# `theirs` is the peer's time, or NULL if it is not installed.
report <- function(job, ours, peer_name, theirs, target = NA) {
  if (is.null(theirs)) {
    return(cat(sprintf("%-44s skipped: %s is not installed\n", job, peer_name)))
  }
  memory <- peak_megabytes(ours)
  own <- c(with_threads(1, seconds(ours)), with_threads(2, seconds(ours)))
  cat(sprintf(
    "%-44s %8.4f s, 2 threads %8.4f s %5.0f MB | %-36s %8.3f s | %7.1f times%s\n",
    job, own[1], own[2], memory, peer_name, theirs, theirs / own[2],
    if (is.na(target)) "" else sprintf(", target %g%s", target, if (theirs / own[2] < target) " MISSED" else "")
  ))
}

# Auxiliaries X1, X2, ... and a target `y` with a quarter missing. With `ties` each auxiliary has ten values.
normal_file <- function(rows, auxiliaries = 4, ties = FALSE) {
  file <- data.frame(matrix(stats::rnorm(rows * auxiliaries), rows))
  if (ties) file[] <- lapply(file, function(x) ceiling(10 * stats::pnorm(x)))
  file$y <- rowSums(file) + stats::rnorm(rows)
  file$y[stats::runif(rows) < 0.25] <- NA
  file
}

curved_file <- function(rows, auxiliaries = 4, ties = FALSE) {
  file <- data.frame(matrix(stats::runif(rows * auxiliaries), rows))
  if (ties) file[] <- lapply(file, function(x) ceiling(10 * x) / 10)
  file$y <- cos(pi * file$X1) + sin(4 * pi * file$X2) + exp(-(file$X3 - 0.5)^2) + (file$X4 - 0.5)^2 +
    stats::rnorm(rows, sd = 0.1)
  file$y[stats::runif(rows) < 0.25] <- NA
  file
}

# Two components, and response that rises with the target. Auxiliaries after the first are noise.
mixed_file <- function(rows, auxiliaries = 1, ties = FALSE) {
  y <- stats::rnorm(rows, sample(c(0, 5), rows, TRUE))
  file <- data.frame(matrix(stats::rnorm(rows * auxiliaries), rows))
  names(file) <- paste0("X", seq_len(auxiliaries))
  file$X1 <- file$X1 + ifelse(y > 2.5, 1 + 10 * y, 4 + 3 * y)
  if (ties) file[] <- lapply(file, function(x) round(x / 8))
  cbind(file, y = replace(y, stats::runif(rows) > stats::plogis(0.4 * y), NA))
}

# Equal strata in random order, with a tenth of each to be drawn.
frame_file <- function(rows, auxiliaries, strata, ties = FALSE) {
  file <- data.frame(matrix(stats::rgamma(rows * auxiliaries, 4, scale = 25), rows))
  if (ties) file[] <- lapply(file, function(x) ceiling(x / 50))
  cbind(file, stratum = sample(rep_len(seq_len(strata), rows)), prob = 0.1)
}

# mgcv's fit of the four smooths of curved_file(), and its predictions for the holes.
by_mgcv <- function(file, fit = mgcv::gam, ...) {
  stats::predict(fit(y ~ s(X1) + s(X2) + s(X3) + s(X4), data = file, ...), file[is.na(file$y), ])
}

# The auxiliaries as matrices, for the peers that only search.
search_points <- function(file) {
  x <- frame_matrix(file)
  list(respondents = x[!is.na(file$y), , drop = FALSE], recipients = x[is.na(file$y), , drop = FALSE])
}

by_rann <- function(file) {
  points <- search_points(file)
  function() RANN::nn2(points$respondents, points$recipients, k = 20)
}

by_mixtools <- function(file) {
  utils::capture.output(mixtools::normalmixEM(file$y[!is.na(file$y)], k = 2))
}

# The peers get their matrix for free.
frame_matrix <- function(frame) {
  as.matrix(frame[startsWith(names(frame), "X")])
}
