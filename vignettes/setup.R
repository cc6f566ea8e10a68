# Sourced by every vignette.

knitr::opts_chunk$set(collapse = TRUE, comment = "#>", fig.width = 6.5, fig.height = 3.5)
options(knitr.kable.NA = "")
set.seed(1)

# A table that inst/studies/run.R wrote, or the published one beside it.
study_table <- function(name, folder = "results") {
  path <- system.file("studies", folder, paste0(name, ".csv"), package = "svyimpute", mustWork = TRUE)
  utils::read.csv(path, check.names = FALSE)
}

# Each cell as "ours (published)". `digits` names the columns and gives their decimals.
beside_published <- function(name, keys, digits) {
  ours <- study_table(name)
  published <- study_table(name, "published")
  key <- function(table) do.call(paste, table[keys])
  published <- published[match(key(ours), key(published)), ]
  cells <- lapply(stats::setNames(nm = names(digits)), function(column) {
    text <- function(values) replace(formatC(values, digits[[column]], format = "f"), is.na(values), "")
    theirs <- if (column %in% names(published)) published[[column]] else NA_real_
    paste0(text(ours[[column]]), ifelse(is.na(theirs), "", paste0(" (", text(theirs), ")")))
  })
  align <- rep(c("l", "r"), c(length(keys), length(digits)))
  knitr::kable(data.frame(ours[keys], cells, check.names = FALSE), align = align)
}
