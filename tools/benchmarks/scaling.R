# Time and memory from a thousand to a million rows, each size in a fresh process. Arguments choose jobs,
# as in `tools/bench scaling:cube:additive`.

measure <- function(job, kind, rows) {
  source("tools/benchmarks/common.R")
  auxiliaries <- if (kind == "20 auxiliaries") 20 else if (job == "mixture") 1 else 4
  classes <- if (kind == "1,000 classes") 1000 else 1
  ties <- kind == "ties"
  file <- switch(job,
    cube = frame_file(rows, auxiliaries, max(20, classes), ties),
    knn = normal_file(rows, auxiliaries, ties),
    mixture = mixed_file(rows, auxiliaries, ties),
    curved_file(rows, auxiliaries, ties)
  )
  formula <- y ~ .
  if (classes > 1 && job != "cube") {
    file$class <- rep_len(seq_len(classes), rows)
    formula <- y ~ . | class
  }
  call <- switch(job,
    cube = function(file) stratified_cube(file, ~ . | stratum, ~prob),
    knn = function(file) balanced_knn_impute(file, formula, k = 20),
    additive = function(file) am_impute(file, formula),
    bootstrap = function(imputed) boot_variance(imputed, replicates = 25),
    mixture = function(file) mixture_weights(file, formula, components = 2)
  )
  input <- if (job == "bootstrap") am_impute(file, formula) else file
  ours <- function() suppressWarnings(call(input))
  x <- frame_matrix(file)
  peer <- if (kind == "plain") {
    switch(job,
      cube = if (requireNamespace("sondage", quietly = TRUE)) {
        function() sondage::balanced_wor(file$prob, x, file$stratum)
      },
      knn = by_rann(file),
      additive = function() by_mgcv(file, mgcv::bam, discrete = TRUE),
      mixture = if (rows < 1e5) function() by_mixtools(file)
    )
  }
  c(
    megabytes = with_threads(2, peak_megabytes(ours)), one_thread = with_threads(1, seconds(ours)),
    two_threads = with_threads(2, seconds(ours)), peer = if (is.null(peer)) NA else seconds(peer)
  )
}

# A search in 20 dimensions is quadratic, and a class needs enough rows for its model.
sizes <- function(job, kind) {
  switch(kind,
    "1,000 classes" = 10^(5:6),
    "20 auxiliaries" = 10^list(cube = 4:6, knn = 4:5, additive = 4:6, bootstrap = 4:5, mixture = 3:4)[[job]],
    ties = 10^(4:6),
    plain = 10^(3:6)
  )
}

jobs <- commandArgs(trailingOnly = TRUE)
options(width = 150)
for (job in if (length(jobs) > 0) jobs else c("cube", "knn", "additive", "bootstrap", "mixture")) {
  table <- do.call(rbind, lapply(c("plain", "ties", "1,000 classes", "20 auxiliaries"), function(kind) {
    rows <- sizes(job, kind)
    found <- data.frame(job, kind, rows, t(vapply(rows, function(n) callr::r(measure, list(job, kind, n)), numeric(4))))
    growth <- function(values) values / c(NA, values[-length(values)])
    cbind(found, time_growth = growth(found$two_threads), memory_growth = growth(found$megabytes))
  }))
  print(table, digits = 3, row.names = FALSE)
}
