# What every result has: its classes, and the version of its layout.

# The layout of stored results. Raise it, with a migration in check_result(), when that changes.
result_format <- 1L

new_result <- function(fields, class) {
  structure(c(list(format = result_format), fields), class = c(class, "svyimpute_result"))
}

# `kind` is the class of the result without its prefix.
new_summary <- function(fields, kind) {
  structure(fields, class = c(paste0("svyimpute_", kind, "_summary"), "svyimpute_result"))
}

check_result <- function(x, class, makers, arg = "x") {
  if (!inherits(x, class)) {
    fail("argument", c(
      "{.arg {arg}} is {describe(x)}.",
      i = "Pass the result of {makers}."
    ))
  }
  if (!identical(x$format, result_format)) {
    fail("format", c(
      "{.arg {arg}} was stored in a format that this version of svyimpute does not know.",
      i = "Update svyimpute."
    ))
  }
  invisible(x)
}

check_treated <- function(x) {
  check_result(x, c("svyimpute_imputation", "svyimpute_reweighting"), "an imputer or a reweighting function")
}

# A data frame that knits as a table.
new_table <- function(table, class = NULL) {
  rownames(table) <- NULL
  structure(table, class = c(class, "svyimpute_table", "data.frame"))
}
