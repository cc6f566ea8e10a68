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

# The cells of the coverage study. One `remains` if its interval covers too seldom and its runs do not warn enough.
coverage_cells <- function() {
  settings <- c(
    oversampled = "People, with the poor oversampled four to one", health = "People, stratified by race",
    questionnaire = "People in clusters, calibrated, with a fifth of six items missing",
    wages = "Wages, stratified and calibrated", reweighted = "Wages, after weighting for unit nonresponse",
    municipalities = "Municipalities, with a take-all stratum",
    schools = "Schools, in clusters, at a fraction of a fifth"
  )
  cells <- do.call(rbind, lapply(names(settings), function(name) {
    cbind(setting = settings[[name]], study_table(paste0("coverage-", name)))
  }))
  cbind(cells, remains = round(cells$full_coverage - cells$coverage, 1) > 2.5 & cells$warned < 80)
}
