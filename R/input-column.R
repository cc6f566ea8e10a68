# Reading one column of any type as numbers or categories, and writing values back into it.
#
# A reading is a list of `name` and `values`, doubles or integer codes with NA for what is missing.
# Categories also have `levels` and their count, `size`.

is_categorical <- function(reading) {
  is.integer(reading$values)
}

# `role` is "target", "auxiliary" or "group". A group is read as categories whatever its type.
read_column <- function(column, name, role) {
  if (inherits(column, "POSIXlt") && role != "target") {
    column <- as.POSIXct(column)
  }
  check_column_type(column, name)
  if (inherits(column, "haven_labelled")) {
    column <- unlabel(column)
  }
  if (is.factor(column) || is.character(column)) {
    reading <- read_text(column)
    if (role != "group") check_not_numbers(reading$levels, name, role, is.factor(column))
  } else if (is.logical(column)) {
    reading <- categories(as.integer(column) + 1L, c("FALSE", "TRUE"))
  } else if (role == "group") {
    reading <- read_distinct(column)
  } else {
    reading <- list(values = as.double(unclass(column)))
    check_finite(reading$values, name)
  }
  c(list(name = name), reading)
}

read_distinct <- function(column) {
  # Positive whole numbers need no sorting or hashing.
  if (is.integer(column) && !is.object(column) && isTRUE(min(column) > 0)) {
    codes <- renumber(as.vector(column))
    return(categories(codes, as.character(column[first_rows(codes)])))
  }
  distinct <- sort(unique(column))
  categories(match(unclass(column), unclass(distinct)), make.unique(as.character(distinct)))
}

check_column_type <- function(column, name) {
  supported <- typeof(column) %in% c("logical", "integer", "double", "character")
  if (!supported || NCOL(column) > 1 || inherits(column, "integer64")) {
    fail("type", c(
      "{.var {name}} is {describe(column)}, which cannot be used.",
      i = "Convert it to one column of numbers, text, dates or a factor."
    ))
  }
}

check_finite <- function(values, name) {
  if (!is.finite(sum(values, na.rm = TRUE))) {
    rows <- which(abs(values) > .Machine$double.xmax / length(values))
    fail_rows("infinite", name, values, rows, "Correct infinite values, or set them to NA.")
  }
}

# Declared missing codes become NA. The rest are categories if every one of them has a label.
unlabel <- function(column) {
  labels <- attr(column, "labels", exact = TRUE)
  values <- as.vector(unclass(column))
  declared <- values %in% attr(column, "na_values", exact = TRUE)
  range <- attr(column, "na_range", exact = TRUE)
  if (!is.null(range)) {
    declared <- declared | (values >= range[1] & values <= range[2])
  }
  values[which(declared)] <- NA
  present <- sort(unique(values), method = "radix")
  if (length(present) == 0 || !all(present %in% labels)) {
    return(values)
  }
  text <- names(labels)[match(present, labels)]
  text <- make.unique(ifelse(is_blank(text), as.character(present), text))
  structure(match(values, present), levels = text, class = "factor")
}

is_blank <- function(text) {
  is.na(text) | !grepl("[^[:space:]\u00a0]", text)
}

read_text <- function(column) {
  distinct <- if (is.factor(column)) levels(column) else unique(as.vector(column))
  codes <- if (is.factor(column)) as.integer(column) else match(column, distinct)
  text <- enc2utf8(distinct)
  invalid <- !validUTF8(text)
  text[invalid] <- iconv(text[invalid], "UTF-8", "UTF-8", sub = "byte")
  levels <- unique(text[!is_blank(text)])
  if (!is.factor(column)) {
    levels <- sort(levels, method = "radix")
  }
  categories(match(text, levels)[codes], levels)
}

# Small whole numbers in text are taken as codes. Decimals, separators or many distinct numbers
# mean that a numeric column was read wrongly.
check_not_numbers <- function(levels, name, role, is_factor) {
  numeric <- grepl("^\\s*[-+]?[0-9.,]*[0-9]([ \u00a0\u202f'.,][0-9]+)*([eE][-+]?[0-9]+)?\\s*$", levels)
  if (sum(numeric) < 3 || sum(!numeric) > max(3, 0.2 * length(levels))) {
    return(invisible())
  }
  unreadable <- is.na(suppressWarnings(as.numeric(levels)))
  formatted <- numeric & !grepl("^\\s*[-+]?[0-9]+\\s*$", levels)
  many <- sum(numeric) > 20 && !any(grepl("^0[0-9]", levels))
  suspect <- if (is_factor) {
    many && any(unreadable)
  } else {
    any(formatted) || (many && (any(unreadable) || role == "auxiliary"))
  }
  if (suspect) {
    fail("text_numbers", c(
      "{.var {name}} holds numbers as text, such as {.val {c(levels[unreadable], levels)[1]}}.",
      i = paste(
        "Read it as numbers, with the file's decimal mark and missing codes, for example",
        "{.code read.csv2(file, na.strings = \"n/a\")} or {.code readr::parse_number()}."
      ),
      i = "If these are category codes, make a factor of them, with NA for what is missing."
    ))
  }
}

# `column` with `values`, coded as in its reading, in `rows`. Attributes survive. An integer column
# becomes double if the values are not whole.
write_column <- function(column, reading, rows, values) {
  kept <- attributes(column)
  attributes(column) <- NULL
  if (is_categorical(reading)) {
    values <- column[match(values, reading$values)]
  } else if (is.integer(column) && all(values == round(values) & abs(values) < 2^31)) {
    values <- as.integer(values)
  } else if (!is.null(kept$labels)) {
    storage.mode(kept$labels) <- "double"
    kept$class[kept$class == "integer"] <- "double"
  }
  column[rows] <- values
  attributes(column) <- kept
  column
}

# Some rows of a column with all its attributes, which `[` would drop.
take_rows <- function(column, rows) {
  taken <- column[rows]
  lost <- setdiff(names(attributes(column)), c(names(attributes(taken)), "names", "dim", "dimnames"))
  attributes(taken) <- c(attributes(taken), attributes(column)[lost])
  taken
}

names_of <- function(items) {
  vapply(items, function(item) item$name, character(1), USE.NAMES = FALSE)
}

check_complete <- function(reading, remedy, among = TRUE) {
  rows <- if (anyNA(reading$values)) which(is.na(reading$values) & among)
  if (length(rows) > 0) {
    fail("missing", c(
      "{.var {reading$name}} has {counted(length(rows), 'missing value')}, in {rows_named(rows)}.",
      i = "{remedy}"
    ))
  }
}
