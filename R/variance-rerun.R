# Replicates of a pipe whose imputers depend on one another. Each run makes the calls in their order, and a call sees
# the file as the calls before it left it in that run: its auxiliaries, classes, skip pattern and rules.

# The calls behind these `columns` if some depend on others, and otherwise NULL.
calls_to_rerun <- function(x, columns) {
  calls <- calls_behind(x, columns)
  dependent <- calls$number[calls$is_dependent]
  if (length(dependent) == 0) {
    return(NULL)
  }
  if (any(vapply(dependent, function(number) is.null(specification_of(x, number)), logical(1)))) {
    caution("frozen", c(
      "An imputer here may use values that an earlier one imputed, and it cannot be run again.",
      x = "If so, the variance takes those values as observed and is too small.",
      i = "For a result that was stored by svyimpute 0.1.0, impute anew. For {.fn as_imputation}, give {.arg method}."
    ))
    return(NULL)
  }
  several <- Filter(function(step) step$number %in% calls$number, multiple_steps(x))
  if (length(several) > 0) {
    fail("invalid_variance", c(
      "{.var {names_of(several[[1]]$targets)}} has several values for each hole, in a pipe that uses imputed values.",
      i = "Impute it with one value for each hole, and use {.fn boot_variance}."
    ))
  }
  calls
}

# A single neighbour does not answer to the weights. Replicates draw among three instead, for which the variance is
# nearly the same once that of the draw is included.
least_neighbours <- 3

with_least_neighbours <- function(step) {
  if (uses_neighbours(step)) {
    step$is_random <- TRUE
    step$parts <- lapply(step$parts, function(part) replace(part, "pool", max(part$k, least_neighbours)))
  }
  step
}

# A function from one replicate's weights to its deviations, as `file_measure()` gives.
rerun_measure <- function(x, question, plan) {
  exact <- recomputes_ratios(plan)
  whole <- completed_file(x)
  is_random <- any(vapply(x$steps, `[[`, logical(1), "is_random"))
  fractions <- plan$fractions * pmin(1, abs(design_weights(x) / x$weights), na.rm = TRUE)
  deviation <- function(run, weights) question$deviation(run$data, weights, exact, run)
  function(files) {
    weights <- files$weights %||% x$weights
    fitting <- files$fitting_weights %||% weights
    # Rust's replicate has no imputer, so it gives two empty guesses in a replicate of the nonresponse.
    is_nonresponse <- length(files$unseen) > 0
    times <- 1 + (is_random && (is_nonresponse || !is.null(files$weights)))
    draws <- replicate(times, run_calls(x, question$calls, function(steps) redrawn(steps, x, fitting)), simplify = FALSE)
    guesses <- if (is_nonresponse) guessed_runs(x, question$calls, fractions)
    naive <- if (!is.null(files$weights)) question$deviation(whole, files$naive_weights %||% weights, exact)
    replicate_outcome(lapply(draws, deviation, weights), lapply(guesses, deviation, x$weights), naive)
  }
}

# One run: its completed `data`, and the rows to which each target `applies`. `fill` gives a call's steps new values.
run_calls <- function(x, calls, fill) {
  run <- replace(x, "steps", list(list()))
  for (index in seq_along(calls$number)) {
    steps <- steps_of_call(x, calls$number[index])
    if (calls$is_dependent[index]) {
      again <- rerun_call(run, specification_of(x, calls$number[index]))
      steps <- lapply(again$steps[-seq_along(run$steps)], function(step) {
        c(with_least_neighbours(step), holds_smoothing = steps[[1]]$holds_smoothing)
      })
    }
    run$steps <- c(run$steps, fill(steps))
  }
  names <- stats::setNames(nm = target_names(run))
  list(data = completed_file(run), applies = lapply(names, function(name) target_reading(run, name)$applies))
}

redrawn <- function(steps, x, weights) {
  if (!is_external(steps[[1]])) {
    return(with_new_values(steps, "redraw", x, list(replicate = weights)))
  }
  Map(function(step, values) {
    step$parts <- Map(function(part, own) replace(part, "values", list(list(own))), step$parts, values)
    step
  }, steps, external_values(steps, weights, x$weights))
}

with_new_values <- function(steps, job, x, arguments = list()) {
  emptied <- lapply(steps, function(step) replace(step, "parts", list(lapply(step$parts, `[<-`, "values", NULL))))
  run_steps(emptied, job, list(sample = x), arguments, effort = 10)
}

# Two runs in which every call guesses the true values. They differ in a row with the probability that is its sampling
# fraction, so half the squared difference of an estimate is the recipients' share of the nonresponse variance.
guessed_runs <- function(x, calls, fractions) {
  runs <- replicate(2, run_calls(x, calls, function(steps) with_new_values(steps, "guess", x)), simplify = FALSE)
  same <- stats::runif(length(fractions)) >= fractions
  for (name in names(runs[[1]]$applies)) {
    columns <- lapply(runs, function(run) .subset2(run$data, name))
    runs[[2]]$data <- replace_column(runs[[2]]$data, name, replace(columns[[2]], same, columns[[1]][same]))
    runs[[2]]$applies[[name]] <- ifelse(same, runs[[1]]$applies[[name]], runs[[2]]$applies[[name]])
  }
  runs
}
