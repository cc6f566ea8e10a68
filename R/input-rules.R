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
  if (!is.language(part) || is_operation(part, c("~", "function"))) {
    return(arguments_by_record(part, scope))
  }
  if (mentions(part, scope$targets)) {
    return(targets_by_record(part, scope, is_set))
  }
  value <- tried(part, scope$file, scope)
  if (is.null(value) || is_set || NROW(value) != nrow(scope$file)) {
    return(value %||% part)
  }
  name <- utils::tail(make.unique(c(names(scope$columns), label_of(part))), 1)
  scope$columns[[name]] <- value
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

# NULL if there is no value, since a name may be one that its function defines. A real mistake shows when the rule
# is tried on donors.
tried <- function(part, columns, scope) {
  columns_in(part, columns, "rules")
  value <- tryCatch(suppressWarnings(compute(part, columns, scope$env, "rules")), svyimpute_error = function(e) NULL)
  if (!is.language(value)) value
}

# A summary of a target, such as max(y), is that of the reported values if the holes would spoil it.
targets_by_record <- function(part, scope, is_set) {
  rewritten <- arguments_by_record(part, scope)
  columns <- scope$columns[names(scope$columns) %in% all.vars(rewritten)]
  on_rows <- function(rows) tried(rewritten, lapply(columns, take_rows, rows), scope)
  own <- Filter(function(target) target$name %in% names(columns), scope$targets)
  reported <- rows_where(!incomplete_rows(own), size = nrow(scope$file))
  among_reported <- on_rows(reported)
  whole <- tried(rewritten, columns, scope)
  is_by_row <- if (is.null(whole)) NROW(among_reported) == length(reported) else NROW(whole) == nrow(scope$file)
  if (is_set || !is_by_row) {
    return(if (is.null(whole) || anyNA(whole)) among_reported %||% rewritten else whole)
  }
  check_by_record(part, among_reported, on_rows, reported)
  rewritten
}

# What depends on other rows' targets, such as rank(y), has no value for one recipient and its donor. Its `values` in
# these `rows` give it away by changing when some rows are left out.
check_by_record <- function(part, values, on_rows, rows) {
  some <- rev(utils::head(seq(1, by = 2, length.out = length(rows) %/% 2), 100))
  if (!is.atomic(values) || length(values) != length(rows) || length(some) == 0) {
    return(invisible())
  }
  if (!isTRUE(all.equal(as.vector(on_rows(rows[some])), as.vector(values[some]), check.names = FALSE))) {
    fail("formula", c(
      "{.code {one_line(part)}} in {.arg rules} depends on the targets of other rows.",
      i = "Compute such a bound beforehand, and store it as a column."
    ))
  }
}
