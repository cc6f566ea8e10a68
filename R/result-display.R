# Showing a result in the console or in a knitted document.
#
# Each class has a display: a list of blocks, each some lines of text or a table_block(). Both ways of showing it
# start from that.

display <- function(x) {
  displays <- list(
    imputation = display_imputation, imputation_summary = display_imputation_summary,
    reweighting = display_reweighting, reweighting_summary = display_reweighting_summary,
    sample = display_sample, sample_summary = display_sample_summary,
    estimate = display_estimate, estimate_summary = display_estimate_summary,
    simulation = display_simulation, simulation_summary = display_simulation_summary,
    checkpoint = display_checkpoint
  )
  displays[[sub("^svyimpute_", "", intersect(class(x), paste0("svyimpute_", names(displays)))[1])]](x)
}

# Nothing for a table without rows. The console shows the `most` rows.
table_block <- function(table, heading = NULL, most = 20, digits = 4, reformat = NULL) {
  if (NROW(table) > 0) {
    list(table = as.data.frame(table), heading = heading, most = most, digits = digits, reformat = reformat)
  }
}

most_rows_knitted <- 500

rows_left_out <- function(table, most) {
  if (nrow(table) > most) paste("... and", counted(nrow(table) - most, "more row"))
}

# Printing a list, and show(), pass these on to any method.
print_arguments <- c(
  "digits", "quote", "right", "max", "na.print", "print.gap", "width", "useSource", "useS4", "row.names"
)

#' @export
print.svyimpute_result <- function(x, digits = NULL, ...) {
  check_dots(..., .allowed = print_arguments)
  for (block in with_digits(display(x), digits)) {
    if (is.list(block)) {
      if (!is.null(block$heading)) writeLines(c("", block$heading))
      settings <- utils::modifyList(list(digits = block$digits, row.names = FALSE), list(...))
      do.call(print, c(list(utils::head(block$table, block$most)), settings))
    }
    writeLines(as.character(if (is.list(block)) rows_left_out(block$table, block$most) else block))
  }
  invisible(x)
}

# A table that holds its numbers as text has `reformat(digits)` to write them again.
with_digits <- function(blocks, digits) {
  if (is.null(digits)) {
    return(blocks)
  }
  digits <- check_count(digits, "digits", maximum = 22)
  lapply(blocks, function(block) {
    if (is.list(block)) {
      block$digits <- digits
      if (!is.null(block$reformat)) block$table <- block$reformat(digits)
    }
    block
  })
}

# What knitr passes to every method.
knit_arguments <- c("options", "inline")

#' @exportS3Method knitr::knit_print
knit_print.svyimpute_result <- function(x, ..., digits = NULL) { # nolint: object_name_linter.
  check_dots(..., .allowed = knit_arguments)
  if (knits_markdown()) as_markdown(with_digits(display(x), digits)) else print(x, digits = digits)
}

#' @exportS3Method knitr::knit_print
knit_print.svyimpute_table <- function(x, ..., digits = NULL) { # nolint: object_name_linter.
  check_dots(..., .allowed = knit_arguments)
  blocks <- with_digits(list(table_block(x)), digits)
  if (knits_markdown() && nrow(x) > 0) as_markdown(blocks) else print(x, digits = digits)
}

knits_markdown <- function() {
  (knitr::opts_knit$get("out.format") %||% "markdown") %in% c("markdown", "jekyll")
}

as_markdown <- function(blocks) {
  paragraph <- function(lines) if (length(lines) > 0) paste(escape_markdown(lines), collapse = "  \n")
  paragraphs <- lapply(blocks, function(block) {
    if (!is.list(block)) {
      return(paragraph(block))
    }
    table <- markdown_table(utils::head(block$table, most_rows_knitted), block$digits)
    c(paragraph(block$heading), table, paragraph(rows_left_out(block$table, most_rows_knitted)))
  })
  knitr::asis_output(paste0("\n\n", paste(unlist(paragraphs), collapse = "\n\n"), "\n\n"))
}

# A measure that does not apply is left blank.
markdown_table <- function(table, digits) {
  cells <- lapply(table, function(column) {
    if (is.character(column) || is.factor(column)) {
      return(replace(as_utf8(column), is.na(column), "NA"))
    }
    replace(trimws(format(column, digits = digits)), is.na(column) & (is.numeric(column) || is.logical(column)), "")
  })
  is_number <- vapply(cells, function(column) all(grepl("^(-?[0-9][-+0-9.,e() ]*)?$", column)), logical(1))
  escaped <- list2DF(stats::setNames(lapply(cells, escape_markdown), escape_markdown(names(table))))
  paste(knitr::kable(escaped, "pipe", align = ifelse(is_number, "r", "l"), row.names = FALSE), collapse = "\n")
}

# Character references mean themselves in every dialect of Markdown, where a backslash can start a formula.
escape_markdown <- function(text) {
  text <- gsub("[[:space:]]+", " ", as_utf8(text))
  special <- gregexpr(perl = TRUE, text = text, paste0(
    "[][\\\\`*{}<>&#|~^$@\"!]|(?<![[:alnum:]])_|_(?![[:alnum:]])|-(?=-)|:(?=//)|^[-+:=%](?![0-9])"
  ))
  named <- c("<" = "&lt;", ">" = "&gt;", "&" = "&amp;")
  regmatches(text, special) <- lapply(regmatches(text, special), function(signs) {
    ifelse(signs %in% names(named), named[signs], sprintf("&#%d;", vapply(signs, utf8ToInt, integer(1))))
  })
  text
}
