# Checks that the groups of R files call one way only, and that no code that follows the imputers tests a method's name.
# A file's group is its name up to the first dash. A group may use its own definitions and those of the rows above.

layers <- list(
  c("conditions", "format", "random", "svyimpute"),
  c("input"),
  c("core", "workers"),
  c("impute", "weights", "sample"),
  c("variance"),
  c("simulate"),
  c("result")
)

files <- list.files("R", full.names = TRUE)
groups <- sub("[-.].*", "", basename(files))
heights <- rep(seq_along(layers), lengths(layers))[match(groups, unlist(layers))]
stopifnot("every file belongs to a group" = !anyNA(heights))

is_definition <- function(code) is.call(code) && identical(code[[1]], quote(`<-`))
definitions <- lapply(files, function(file) Filter(is_definition, as.list(parse(file, keep.source = FALSE))))
defined <- lapply(definitions, vapply, function(code) as.character(code[[2]]), "")
stopifnot("no name is defined twice" = !anyDuplicated(unlist(defined)))
height_of <- stats::setNames(rep(heights, lengths(defined)), unlist(defined))

faults <- unlist(Map(function(file, own, height) {
  used <- unlist(lapply(own, function(code) codetools::findGlobals(as.function(list(code[[3]])))))
  upward <- unique(used[which(height_of[used] > height)])
  is_above_steps <- height > height_of[["impute"]]
  named <- if (is_above_steps) grep("\\bsteps?(\\[\\[1\\]\\])?\\$(method|predictor|forest)\\b", readLines(file))
  c(sprintf("%s uses %s, of a later group.", file, upward), sprintf("%s:%d tests a method's name.", file, named))
}, files, definitions, heights))

writeLines(c(faults, paste(length(faults), "faults in the layers of", length(files), "files")))
quit(status = length(faults) > 0)
