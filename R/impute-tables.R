# Tables of donor probabilities, which can be made again if they were too large to store.

# Makes the tables of one call's steps, and draws from them. The steps keep the seed.
draw_donors <- function(steps, weights) {
  seed <- new_seed()
  if (length(steps) > 0) lapply(run_donor_job(steps, weights, seed), replace, "table_seed", list(seed))
}

# A method whose draw takes long leaves it out unless it `draws`.
run_donor_job <- function(steps, weights, seed, draws = TRUE) {
  UseMethod("run_donor_job", steps[[1]])
}

#' @export
run_donor_job.svyimpute_step_neighbours <- function(steps, weights, seed, draws = TRUE) {
  run_steps(steps, weights, effort = 4, seed = seed)
}

# The imputation with the tables that `packed()` left out.
with_tables <- function(x) {
  lacks_table <- vapply(x$steps, function(step) isTRUE(step$lacks_table), logical(1))
  for (places in split(which(lacks_table), step_numbers(x)[lacks_table])) {
    steps <- x$steps[places]
    made <- run_donor_job(steps, step_weights(x, steps[[1]]), steps[[1]]$table_seed, draws = FALSE)
    x$steps[places] <- Map(function(step, made) {
      step$parts <- Map(function(part, made) c(part, made[table_fields]), step$parts, made$parts)
      step$lacks_table <- NULL
      step
    }, steps, made)
  }
  x
}
