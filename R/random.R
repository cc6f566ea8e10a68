# Seeds for Rust, and streams for tasks that may run in any order or process.

# 64 bits from R's stream.
new_seed <- function() {
  floor(stats::runif(2) * 2^32)
}

# Evaluates `code` and puts R's stream back as it was.
keeping_stream <- function(code) {
  if (is.null(current_stream())) {
    stats::runif(1)
  }
  kept <- current_stream()
  on.exit(use_stream(kept))
  code
}

current_stream <- function() {
  globalenv()[[".Random.seed"]]
}

use_stream <- function(stream) {
  list2env(list(.Random.seed = stream), globalenv())
}

# A matrix with one of L'Ecuyer's streams in each column. A column does not depend on `count`.
task_streams <- function(seed, count) {
  force(seed)
  stream <- keeping_stream({
    set.seed(seed[1] %% .Machine$integer.max, "L'Ecuyer-CMRG", "Inversion", "Rejection")
    current_stream()
  })
  vapply(seq_len(count), function(task) stream <<- parallel::nextRNGStream(stream), stream)
}
