# Which calls in a pipe use what earlier ones imputed.

# The columns that a call reads. A call without a specification has only its formula to show.
columns_used_by <- function(x, number) {
  specification <- specification_of(x, number)
  if (!is.null(specification)) {
    return(specification$uses)
  }
  steps <- steps_of_call(x, number)
  labels <- c(steps[[1]]$formula, unique(unlist(lapply(steps, function(step) names_of(step$terms)))))
  right_side <- function(label) {
    expression <- tryCatch(str2lang(label), error = function(error) NULL)
    c(label, all.vars(if (is_operation(expression, "~")) expression[[3]] else expression))
  }
  named <- unlist(lapply(labels, right_side))
  # Its skip pattern and rules were stored as their outcomes, and may have used any earlier target.
  responds <- (x$adjustment$responds %||% 1) > 0
  skips <- !all((steps[[1]]$applies %||% TRUE) | !responds) || !is.null(from_parts(all_parts(steps), "eligible"))
  own <- target_names(list(steps = steps))
  c(intersect(named, names(x$data)), if (skips) setdiff(target_names(x), own))
}

specification_of <- function(x, number) {
  if (number <= length(x$specifications)) x$specifications[[number]]
}

# The calls that bear on these `columns` (NULL stands for all), each with its `number` and whether it
# `is_dependent`: it uses imputed values, or takes the holes that such a call left. The `columns` grow by those they read.
# In a chain, a reweighting that `reweighs_anew` uses imputed values, and all that follows it is dependent.
calls_behind <- function(x, columns) {
  adjustments <- adjustments_of(x)
  if (is_chain(x) && !is.null(columns)) {
    columns <- union(columns, unlist(lapply(adjustments, function(adjustment) adjustment$specification$uses)))
  }
  numbers <- unique(step_numbers(x))
  targets <- lapply(numbers, function(number) target_names(list(steps = steps_of_call(x, number))))
  uses <- lapply(numbers, function(number) if (number > 1) columns_used_by(x, number))
  needed <- rep(is.null(columns), length(numbers))
  for (index in rev(seq_along(numbers))) {
    needed[index] <- needed[index] || any(targets[[index]] %in% columns)
    if (needed[index] && !is.null(columns)) columns <- union(columns, uses[[index]])
  }
  is_dependent <- logical(length(numbers))
  reweighs_anew <- logical(length(adjustments))
  varying <- character()
  for (index in seq_along(numbers)) {
    is_dependent[index] <- any(uses[[index]] %in% varying) || any(reweighs_anew) ||
      any(targets[[index]] %in% unlist(targets[is_dependent]))
    fills <- Filter(function(step) is_dependent[index] || length(step$parts) > 0, steps_of_call(x, numbers[index]))
    varying <- union(varying, unlist(lapply(fills, function(step) names_of(step$targets))))
    for (place in which(vapply(adjustments, `[[`, numeric(1), "after") == numbers[index])) {
      reweighs_anew[place] <- any(reweighs_anew) || any(adjustments[[place]]$specification$uses %in% varying)
    }
  }
  list(number = numbers[needed], is_dependent = is_dependent[needed], reweighs_anew = reweighs_anew, columns = columns)
}

# A call learns the relation of its target to an auxiliary from its respondents. Where an earlier call imputed their
# auxiliary without regard to that target, the relation is weaker than the true one, by about their share.
warn_weakened <- function(x, number) {
  formula <- specification_of(x, number)$formula$call
  earlier <- x$steps[step_numbers(x) < number]
  for (step in Filter(function(step) length(earlier) > 0 && length(step$parts) > 0, steps_of_call(x, number))) {
    respondents <- from_parts(step, "respondents")
    for (auxiliary in intersect(c(all.vars(formula[[3]]), names_of(step$terms)), target_names(list(steps = earlier)))) {
      ignores <- function(other) !any(names_of(step$targets) %in% columns_used_by(x, other$number))
      rows <- unlist(lapply(Filter(ignores, steps_for(list(steps = earlier), auxiliary)), recipients_of))
      share <- sum(respondents %in% rows) / max(1, length(respondents))
      if (share > 0.1) {
        return(caution("weakened", c(
          paste(
            "{.var {auxiliary}} was imputed without regard to {.var {names_of(step$targets)}} for",
            "{round(100 * share)}% of the respondents here. That weakens their relation in the completed file."
          ),
          i = "Impute them together with a donor method, as in {.code a + b ~ x}, if their relation matters."
        )))
      }
    }
  }
}
