# Running replicates. Both routes give matrices of estimates by replicates: the deviations of the
# `imputed` estimates, their `naive` ones with imputed values taken as observed, and `failures`.

# What was done about nonresponse and, for a question of totals, the file, as Rust reads them.
treatment_arguments <- function(x, steps, question) {
  variables <- unique(c(names_of(question$readings), target_names(x)))
  values <- lapply(question$readings, function(reading) as.double(reading$values))
  list(
    steps = lapply(steps, core_step, variables), weights = x$weights,
    adjustment = if (!is.null(x$adjustment$parts)) core_adjustment(x$adjustment),
    variables = c(values, rep(list(numeric()), length(variables) - length(values))),
    domain = question$domains$values, domains = question$domains$size
  )
}

replicate_totals <- function(x, question, plan, counts, seed) {
  totals <- question$totals
  is_ratio <- question$statistic != "total"
  cell <- totals$variable * question$domains$size + totals$domain
  sizes <- totals[!duplicated(cell) & is_ratio, , drop = FALSE]
  sizes$feature <- rep(features[["one"]], nrow(sizes))
  requested <- rbind(totals, totals, sizes, sizes)[c("variable", "feature", "at", "domain")]
  requested$naive <- rep(c(0L, 1L, 0L, 1L), rep(c(nrow(totals), nrow(sizes)), each = 2))
  result <- totals_by_replicate(sum(unlist(counts)), c(
    treatment_arguments(x, filling_steps(x, question$columns %||% names_of(question$readings)), question),
    list(totals = as.list(requested), plan = plan, counts = counts, seed = seed)
  ))
  deviations <- matrix(result$deviations, nrow(requested))
  block <- function(index) {
    moved <- deviations[(index - 1) * nrow(totals) + seq_len(nrow(totals)), , drop = FALSE]
    if (!is_ratio) {
      return(moved)
    }
    before <- 2 * nrow(totals) + (index - 1) * nrow(sizes)
    resized <- deviations[before + match(cell, unique(cell)), , drop = FALSE]
    ratio_deviations(moved, resized, totals, recomputes_ratios(plan))
  }
  list(imputed = block(1), naive = block(2), failures = result$failures)
}

# Below this many rows times replicates, the job ends before its data would reach a worker.
worth_workers <- 2e6

# Each worker prepares the imputers again, so it gets its share in one piece.
totals_by_replicate <- function(count, arguments) {
  if (!has_workers() || count * length(arguments$weights) < worth_workers) {
    return(run_replicates("replicate_totals", arguments, seq_len(count)))
  }
  results <- all_on_workers(list(label = "replicates", task = totals_task, data = arguments), count, FALSE)
  lapply(c(deviations = "deviations", failures = "failures"), function(field) unlist(lapply(results, `[[`, field)))
}

totals_task <- function(arguments, numbers, streams) {
  result <- run_replicates("replicate_totals", arguments, numbers)
  deviations <- matrix(result$deviations, ncol = length(numbers))
  lapply(seq_along(numbers), function(place) list(deviations = deviations[, place], failures = result$failures[place]))
}

# `numbers` are consecutive.
run_replicates <- function(job, arguments, numbers) {
  range <- list(first = c(numbers, 1)[1], count = length(numbers))
  run_core(job, c(arguments, range), size = as.double(length(arguments$weights)) * length(numbers))
}

# A ratio is linearised, as survey does for a design, so that a small domain may drop out of a
# replicate. Under a jackknife or the user's own weights it is recomputed, again as survey does.
recomputes_ratios <- function(plan) {
  !is.null(plan$given) || plan$is_jackknife
}

ratio_deviations <- function(moved, resized, totals, exact) {
  (moved - totals$total / totals$size * resized) / nonzero(totals$size + exact * resized, totals$size)
}

# The weights of domains in replicates, with NaN where one has dropped out.
nonzero <- function(sizes, whole) {
  replace(sizes, abs(sizes) < 1e-10 * abs(whole), NaN)
}

# Rust imputes the replicates in batches and R computes the statistic. For a random method `imputed`
# is the mean of two draws and `noise` half their difference.
replicate_files <- function(x, question, plan, counts, seed) {
  total <- sum(unlist(counts))
  x$steps <- Filter(function(step) is_asked_for(step, question), x$steps)
  job <- list(
    label = "replicate statistics", task = files_task, streams = task_streams(seed, total),
    data = list(x = x, question = question, settings = list(plan = plan, counts = counts, seed = seed)),
    code = c(question$code, lapply(x$steps, `[[`, "fun"))
  )
  outcomes <- if (has_workers()) {
    all_on_workers(job, total)
  } else {
    keeping_stream(files_task(job$data, seq_len(total), job$streams))
  }
  size <- length(question$estimate)
  gather <- function(field) {
    matrix(vapply(outcomes, function(outcome) outcome[[field]] %||% rep(NA_real_, size), numeric(size)), size)
  }
  list(
    imputed = gather("imputed"), naive = gather("naive"), noise = gather("noise"),
    failures = vapply(outcomes, function(outcome) outcome$failure %||% "", character(1))
  )
}

# Targets that were imputed jointly are imputed again together.
is_asked_for <- function(step, question) {
  is.null(question$columns) || any(target_names(list(steps = list(step))) %in% question$columns)
}

files_task <- function(data, numbers, streams) {
  arguments <- c(treatment_arguments(data$x, data$x$steps, question = NULL), data$settings)
  measure <- file_measure(data$x, data$question, recomputes_ratios(data$settings$plan))
  bar <- progress_bar("replicate statistics")
  on.exit(bar$finish())
  batches <- split(seq_along(numbers), (seq_along(numbers) - 1) %/% max(2, 1e7 %/% length(arguments$weights)))
  unlist(recursive = FALSE, use.names = FALSE, lapply(batches, function(batch) {
    result <- run_replicates("replicate_files", arguments, numbers[batch])
    Map(function(files, failure, place) {
      bar$show(place / length(numbers))
      use_stream(streams[, place])
      if (nzchar(failure)) list(failure = failure) else measure(files)
    }, result$replicates, result$failures, batch)
  }))
}

# A function from one replicate's files to its deviations, or to why the statistic failed.
file_measure <- function(x, question, exact) {
  targets <- lapply(target_names(x), filled_target, x = x)
  whole <- completed_file(x)
  deviation <- function(data, weights) question$deviation(data, weights %||% x$weights, exact)
  refilled <- function(filling, weights) {
    filled <- Map(function(target, values) replace(target, "imputed", list(values)), targets, filling)
    deviation(write_targets(x$data, filled), weights)
  }
  measure <- function(files) {
    fitting <- files$fitting_weights %||% files$weights %||% x$weights
    draws <- lapply(lapply(files$imputed, with_external_values, x, targets, fitting), refilled, files$weights)
    guesses <- lapply(files$unseen, refilled, NULL)
    unseen <- if (length(guesses) > 0) (guesses[[1]] - guesses[[2]]) / sqrt(2) else 0
    noise <- (draws[[1]] - draws[[length(draws)]]) / 2
    list(
      imputed = draws[[1]] - noise + unseen, noise = noise,
      naive = if (is.null(files$weights)) 0 * noise else deviation(whole, files$naive_weights %||% files$weights)
    )
  }
  function(files) {
    # The whole sample has already given any warning that the statistic gives in every replicate.
    tryCatch(suppressWarnings(measure(files)), error = function(e) list(failure = conditionMessage(e)))
  }
}

# Rust cannot run a forest or the user's function, so their share of a filling is made here.
with_external_values <- function(filling, x, targets, weights) {
  external <- Filter(function(step) is_external(step) && length(step$parts) > 0, x$steps)
  for (steps in split(external, step_numbers(list(steps = external)))) {
    values <- external_values(steps, weights, x$weights)
    for (index in seq_along(steps)) {
      variable <- match(names_of(steps[[index]]$targets), names_of(targets))
      places <- match(recipients_of(steps[[index]]), targets[[variable]]$rows)
      filling[[variable]][places] <- unlist(values[[index]])
    }
  }
  filling
}
