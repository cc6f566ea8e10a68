# Lints every R file of the project. The package must be installed, for its namespace.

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

lints <- Filter(length, lapply(files, lintr::lint))
invisible(lapply(lints, print))
cat(sum(lengths(lints)), "lints in", length(files), "files\n")
quit(status = length(lints) > 0)
