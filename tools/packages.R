# Usage: Rscript packages.R missing|install DESCRIPTION Field,Field [package ...]
# Lists, or installs from CRAN, the packages that are absent or older than DESCRIPTION asks.

arguments <- commandArgs(trailingOnly = TRUE)
fields <- read.dcf(arguments[2], fields = strsplit(arguments[3], ",")[[1]])
entries <- c(trimws(unlist(strsplit(fields, ","))), arguments[-(1:3)])
packages <- sub("\\s*\\(.*", "", entries)
versions <- ifelse(grepl(">=", entries), gsub(".*>=\\s*|\\)", "", entries), "0.0")

lacking <- function() {
  usable <- function(package, version) {
    nzchar(system.file(package = package)) && utils::packageVersion(package) >= version
  }
  packages[!mapply(usable, packages, versions)]
}

# Peers that only some tests use, and that Debian does not package.
optional <- c("missForest", "srvyr", "validate")
needed <- function() setdiff(lacking(), optional)

if (arguments[1] == "missing") {
  cat(needed(), sep = "\n")
} else {
  # A user who cannot write to the system's library gets a personal one.
  if (file.access(.libPaths()[1], 2) != 0) {
    dir.create(Sys.getenv("R_LIBS_USER"), recursive = TRUE, showWarnings = FALSE)
    .libPaths(Sys.getenv("R_LIBS_USER"))
  }
  if (length(needed()) > 0) {
    if (!any(getOption("repos") != "@CRAN@")) utils::chooseCRANmirror(ind = 1)
    utils::install.packages(needed())
  }
  if (length(needed()) > 0) stop("Could not install: ", toString(needed()), call. = FALSE)
}
