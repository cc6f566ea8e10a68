# Lints every R file of the project. The package must be installed, for its namespace.
# With --changed, only the files that differ from the last commit.

files <- list.files(c("R", "tests", "inst", "tools", "vignettes"), "\\.(R|Rmd)$",
  recursive = TRUE, full.names = TRUE
)
suppressPackageStartupMessages(library(svyimpute))
library(testthat)

# Scripts and tests get their helpers by source(), which lintr does not follow.
helpers <- attach(NULL, name = "helpers")
for (file in grep("/(common|helper-[a-z]+)\\.R$", files, value = TRUE)) {
  sys.source(file, helpers)
}

if ("--changed" %in% commandArgs(trailingOnly = TRUE)) {
  changed <- c(system("git diff --name-only HEAD", intern = TRUE), system("git ls-files --others", intern = TRUE))
  files <- intersect(files, changed)
}

# The coverage study has helpers with common names, which would hide mistakes in any other file.
is_study <- startsWith(files, "inst/studies/")
lints <- lapply(files[!is_study], lintr::lint)
for (file in c("inst/studies/cells.R", "inst/studies/nhanes.R")) sys.source(file, helpers)
lints <- Filter(length, c(lints, lapply(files[is_study], lintr::lint)))
invisible(lapply(lints, print))
cat(sum(lengths(lints)), "lints in", length(files), "files\n")
quit(status = length(lints) > 0)
