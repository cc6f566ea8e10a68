# What every imputer does before and after its own computation.
#
# An imputation is a sample and a list of steps. A step applies one method to its `targets`, and
# has one part for each class with recipients. A part has `respondents` and `recipients` (row
# numbers), their imputed `values` for each target, and whatever its method needs to be restored.

# Checks and reads the shared arguments.
read_request <- function(data, formula, weights, unresolved, applies) {
  check_given(missing(data), "data", "a data frame or a survey design")
  check_given(missing(formula), "formula", "a formula such as y ~ x1 + x2")
  unresolved <- check_choice(unresolved, "unresolved", c("error", "keep"))
  sample <- read_sample(data, weights)
  parsed <- parse_formula(formula, "formula", TRUE, "y ~ x1 + x2 | class")
  targets <- read_targets(parsed, sample$data)
  if (length(targets) > 1) {
    fail("formula", c(
      "{.arg formula} has {length(targets)} targets.",
      i = "Impute one at a time."
    ))
  }
  terms <- read_terms(parsed, sample$data, columns_used(weights))
  reused <- intersect(names_of(targets), c(names_of(terms), vapply(parsed$groups, label_of, "")))
  if (length(reused) > 0) {
    fail("formula", c(
      "{.var {reused}} is on both sides of {.arg formula}.",
      i = "Remove it from the right."
    ))
  }
  applies <- read_condition(applies, sample$data, "applies", sample$adjustment$responds == 0)
  list(
    sample = sample, formula = parsed$text, targets = targets, terms = terms,
    classes = read_groups(parsed, sample$data), unresolved = unresolved,
    applies = applies
  )
}

# Sorts the rows into the parts of a step, and deals with those that fit in none.
new_step <- function(request, method, settings = list()) {
  target <- request$targets[[1]]
  weights <- request$sample$weights
  classes <- request$classes
  in_scope <- request$applies %||% TRUE
  observed <- !is.na(target$values)
  respondents <- which(observed & in_scope & weights > 0)
  recipients <- which(!observed & in_scope)
  if (length(respondents) == 0) {
    fail("no_respondents", c(
      "{.var {target$name}} is missing in every row that counts.",
      i = "Imputation needs respondents with a positive weight; check the column and the weights."
    ))
  }
  incomplete <- incomplete_rows(c(request$terms, list(classes)))
  usable <- if (any(incomplete)) respondents[!incomplete[respondents]] else respondents
  causes <- unresolved_causes(request, usable, recipients)
  left <- recipients[!is.na(causes$cause)]
  if (request$unresolved == "error" && any(weights[left] > 0)) {
    refuse_unresolved(target$name, causes, recipients, weights[recipients] > 0)
  }
  recipients <- recipients[is.na(causes$cause)]
  recipients <- c(recipients[weights[recipients] > 0], recipients[weights[recipients] == 0])
  by_class <- function(rows) split_by(rows, classes$values[rows], classes$size)
  parts <- Map(
    function(class, from, to) list(class = class, respondents = from, recipients = to),
    classes$levels, by_class(usable), by_class(recipients), USE.NAMES = FALSE
  )
  c(settings, list(
    method = method, formula = request$formula, targets = request$targets, terms = request$terms,
    applies = request$applies, seed = new_seed(),
    parts = Filter(function(part) length(part$recipients) > 0, parts),
    counts = c(
      respondents = length(usable), unused = length(respondents) - length(usable),
      imputed = length(recipients), unresolved = length(left)
    )
  ))
}

# For each recipient, why it cannot be imputed (NA if it can) and the value or column at fault.
unresolved_causes <- function(request, respondents, recipients) {
  classes <- request$classes
  cause <- rep(NA_character_, length(recipients))
  detail <- cause
  record <- function(affected, why, details) {
    new <- which(affected & is.na(cause))
    cause[new] <<- why
    if (length(new) > 0) detail[new] <<- details(recipients[new])
  }
  labelled <- function(reading) {
    function(rows) paste0(reading$name, " = ", reading$levels[reading$values[rows]])
  }
  class <- classes$values[recipients]
  record(is.na(class), "class", function(rows) classes$name)
  for (term in request$terms) {
    record(is.na(term$values[recipients]), "auxiliary", function(rows) term$name)
  }
  empty <- tabulate(classes$values[respondents], classes$size) == 0
  record(empty[class], "empty", if (is.null(classes$name)) function(rows) "all" else labelled(classes))
  for (term in Filter(is_categorical, request$terms)) {
    cell <- function(rows) classes$values[rows] * as.double(term$size) + term$values[rows]
    record(!cell(recipients) %in% cell(respondents), "level", labelled(term))
  }
  list(cause = cause, detail = detail)
}

refuse_unresolved <- function(name, causes, recipients, counts) {
  phrases <- c(
    class = "with a missing class", auxiliary = "with a missing auxiliary",
    empty = "in a class without a usable respondent",
    level = "with a level that no respondent in their class has"
  )
  remedies <- c(
    class = "fill in the class", auxiliary = "impute or drop the auxiliary",
    empty = "merge classes", level = "merge levels"
  )
  found <- intersect(names(phrases), causes$cause[counts])
  lines <- vapply(found, function(why) {
    affected <- which(causes$cause == why & counts)
    paste0(
      big_number(length(affected)), " ", phrases[[why]], " (",
      first_few(unique(causes$detail[affected])), "): ", rows_named(recipients[affected]), "."
    )
  }, character(1))
  rows <- recipients[!is.na(causes$cause) & counts]
  fail("unresolved", rows = rows, c(
    "{counted(length(rows), 'missing value')} of {.var {name}} cannot be imputed.",
    stats::setNames(paste0("{lines[", seq_along(lines), "]}"), rep("x", length(lines))),
    i = paste0("Either ", toString(remedies[found]), ", or use {.code unresolved = \"keep\"}.")
  ))
}

# A step as Rust reads it. `variables` names the variables of the job, in order.
core_step <- function(step, variables = names_of(step$targets)) {
  step$targets <- lapply(step$targets, function(target) {
    list(
      variable = match(target$name, variables), values = as.double(target$values),
      is_numeric = !is_categorical(target)
    )
  })
  step
}

# Runs the step's method and adds its results to the parts. `effort` scales the job's size.
run_step <- function(step, weights, effort = 1) {
  results <- run_core(
    step$method, list(step = core_step(step), weights = weights, seed = step$seed),
    size = effort * sum(step$counts) * max(1, width_of(step$terms))
  )
  step$parts <- Map(c, step$parts, results)
  step
}

# One field of all parts, end to end.
from_parts <- function(step, field) {
  unlist(lapply(step$parts, `[[`, field), use.names = FALSE)
}

part_sizes <- function(step, field) {
  lengths(lapply(step$parts, `[[`, field))
}

recipients_of <- function(step) {
  as.integer(from_parts(step, "recipients"))
}

# " in class A, B" for the chosen parts, or nothing if the step has no classes.
in_classes <- function(step, chosen) {
  labels <- from_parts(step, "class")[chosen]
  if (identical(labels, "all")) {
    return("")
  }
  paste(if (length(labels) == 1) " in class" else " in classes", first_few(labels))
}
