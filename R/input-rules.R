# Reading edit rules.
#
# Rules are tried on pairs of recipient and donor, but must mean what they mean on the whole file: `mean(x)` is the
# file's mean, and an outside vector has a value for each row. So all that does not depend on a record's own targets
# is computed once. The `conditions` that are left refer to `columns`, the targets and those computed values.

read_rules <- function(rules, targets, file, used) {
  if (is.null(rules)) {
    return(NULL)
  }
  parsed <- parse_formula(rules, "rules", FALSE, "~ hours <= 168", is_condition = TRUE)
  warn_codes_in(rules[[2]], file, parsed$env, "rules", used)
  scope <- list2env(list(file = file, env = parsed$env, targets = targets, columns = .subset(file, names_of(targets))))
  conditions <- lapply(Filter(function(rule) mentions(rule, targets), summands(rules[[2]], "&")), by_record, scope)
  if (length(conditions) == 0 || !all(vapply(conditions, mentions, logical(1), targets))) {
    fail("formula", c(
      "{.arg rules} has no condition on the targets of a single record.",
      i = "Give conditions on {.var {names_of(targets)}}, such as {.code ~ hours <= 168}."
    ))
  }
  list(conditions = conditions, columns = scope$columns, env = parsed$env, text = parsed$text)
}

mentions <- function(expression, targets) {
  any(names_of(targets) %in% all.vars(expression))
}

# A part of a rule, rewritten so that any set of records can be given to it. The right side of %in% `is_set`.
by_record <- function(part, scope, is_set = FALSE) {
  has_targets <- mentions(part, scope$targets)
  if (!is.language(part) || (is.symbol(part) && has_targets && !is_set)) {
    return(part)
  }
  found <- if (!is_operation(part, "~")) value_on_file(part, scope)
  if (is.null(found)) {
    return(arguments_by_record(part, scope))
  }
  if (is_set || NROW(found$value) != length(found$rows)) {
    return(found$value)
  }
  if (has_targets) {
    return(check_by_record(arguments_by_record(part, scope), part, found, scope))
  }
  name <- utils::tail(make.unique(c(names(scope$columns), label_of(part))), 1)
  scope$columns[[name]] <- found$value
  as.name(name)
}

arguments_by_record <- function(part, scope) {
  if (is_operation(part, "%in%")) {
    call("%in%", by_record(part[[2]], scope), by_record(part[[3]], scope, is_set = TRUE))
  } else if (is.call(part)) {
    map_arguments(part, by_record, scope)
  } else {
    part
  }
}

# The `value` of a part in some `rows`: all, or the `reported` ones if the holes spoil it, as they do max(y). NULL if
# it has none, since a name may be one that its function defines. A real mistake shows when the rule is tried.
value_on_file <- function(part, scope) {
  columns <- columns_in(part, scope$file, "rules")
  everyone <- seq_len(nrow(scope$file))
  reported <- everyone[!incomplete_rows(Filter(function(target) target$name %in% names(columns), scope$targets))]
  on_rows <- function(rows) {
    records <- if (length(rows) == length(everyone)) columns else lapply(columns, take_rows, rows)
    value <- tryCatch(suppressWarnings(compute(part, records, scope$env, "rules")), svyimpute_error = function(e) NULL)
    if (!is.null(value) && !is.language(value)) list(value = value, rows = rows, reported = reported)
  }
  found <- on_rows(everyone)
  is_spoilt <- is.null(found) || (NROW(found$value) != length(everyone) && is.atomic(found$value) && anyNA(found$value))
  if (is_spoilt && length(reported) < length(everyone)) on_rows(reported) else found
}

# What depends on other rows' targets, such as rank(y), has no value for one recipient and its donor. It shows by
# changing when some rows are left out.
check_by_record <- function(rewritten, part, found, scope) {
  rows <- rev(utils::head(found$reported[c(TRUE, FALSE)], 100))
  if (length(found$reported) < 2 || !is.atomic(found$value)) {
    return(rewritten)
  }
  alone <- suppressWarnings(compute(rewritten, lapply(scope$columns, take_rows, rows), scope$env, "rules"))
  expected <- take_rows(found$value, match(rows, found$rows))
  if (!isTRUE(all.equal(as.vector(alone), as.vector(expected), check.attributes = FALSE))) {
    fail("formula", c(
      "{.code {one_line(part)}} in {.arg rules} depends on the targets of other rows.",
      i = "Compute such a bound beforehand, and store it as a column."
    ))
  }
  rewritten
}
