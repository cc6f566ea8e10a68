# Reading one column of any type as numbers or categories.
#
# A reading is a list of `name` and `values`, doubles or integer codes with NA for what is missing.
# Categories also have `levels` and their count, `size`.

is_categorical <- function(reading) {
  is.integer(reading$values)
}

# `role` is "target", "auxiliary" or "group". A group is read as categories whatever its type.
read_column <- function(column, name, role) {
  reading <- read_values(column, name, role)
  if (is.character(column) || is.factor(column) || inherits(column, "haven_labelled")) {
    warn_lookalikes(reading)
  }
  reading
}

is_bare_numbers <- function(column) {
  is.numeric(column) && is.null(attributes(column))
}

read_values <- function(column, name, role) {
  values <- plain_values(column, name)
  if (inherits(column, "haven_labelled")) {
    values <- column <- unlabel(values, attr(column, "labels", exact = TRUE))
  }
  if (is.factor(values) || is.character(values)) {
    reading <- read_text(values)
    check_not_numbers(reading$levels, name, role, is.factor(values))
  } else if (is.logical(values)) {
    reading <- categories(as.integer(values) + 1L, c("FALSE", "TRUE"))
  } else {
    if (is.double(values)) check_finite(as.double(unclass(values)), name)
    reading <- if (role == "group") read_distinct(column, values) else list(values = as.double(unclass(values)))
  }
  c(list(name = name), reading)
}

# The distinct `values` of a numeric column as categories, named as the column's class prints them.
read_distinct <- function(column, values) {
  keys <- as.vector(unclass(values))
  if (is.integer(keys) && !has_missing(keys) && value_range(keys)[1] > 0) {
    # Positive whole numbers need no sorting or hashing.
    codes <- renumber(keys)
  } else if (inherits(column, "integer64") && any(abs(keys) >= 2^53, na.rm = TRUE)) {
    # Long identifiers would merge as doubles.
    text <- as.character(column)
    codes <- match(text, unique(text[order(keys, text, na.last = NA, method = "radix")]))
  } else {
    codes <- match(keys, sort(unique(keys)))
  }
  first <- first_rows(codes)
  labels <- tryCatch(as.character(column[first]), error = function(error) as.character(values[first]))
  categories(codes, make.unique(labels))
}

# The least and the greatest value that is not missing; Inf and -Inf if there is none. Every column is checked by its
# ends, and one pass in Rust takes a fraction of the time of R's two.
value_range <- function(values) {
  is_readable <- is.double(values) || (is.integer(values) && !is.object(values))
  .Call("wrap__value_range", if (is_readable) values else as.double(values), PACKAGE = "svyimpute")
}

# As anyNA(), which takes several times as long over a long column of numbers.
has_missing <- function(values) {
  is_long <- length(values) > 5000 && !is.object(values) && is.numeric(values)
  if (is_long) .Call("wrap__has_missing", values, PACKAGE = "svyimpute") else anyNA(values)
}

check_finite <- function(values, name) {
  if (!has_finite_sum(values) && !is.finite(sum(values, na.rm = TRUE))) {
    rows <- which(abs(values) > .Machine$double.xmax / length(values))
    fail_rows("infinite", name, values, rows, "Correct infinite values, or set them to NA.")
  }
}

# Whether the `ends` of the values show that no sum of them overflows.
has_finite_sum <- function(values, ends = value_range(values)) {
  all(is.finite(ends * length(values)))
}

names_of <- function(items) {
  vapply(items, function(item) item$name, character(1), USE.NAMES = FALSE)
}

check_complete <- function(reading, remedy, among = TRUE) {
  rows <- if (has_missing(reading$values)) which(is.na(reading$values) & among)
  if (length(rows) > 0) {
    fail("missing", c(
      "{.var {reading$name}} has {counted(length(rows), 'missing value')}, in {rows_named(rows)}.",
      i = "{remedy}"
    ))
  }
}

# A completed column, read as numbers or as categories as it was before imputation.
recoded_as <- function(target, column) {
  if (!is_categorical(target)) {
    return(list(name = target$name, values = as.double(unclass(without_missing_codes(column)))))
  }
  found <- read_column(column, target$name, "group")
  replace(target, "values", list(match(found$levels, target$levels)[found$values]))
}
