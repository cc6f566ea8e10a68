# Reading a design of the survey package.

read_design <- function(data, any_sign) {
  if (!is.data.frame(data$variables) || inherits(data, c("twophase", "twophase2"))) {
    fail("design", c(
      "{.arg data} is a design {describe(data)}, which is not supported.",
      i = "Use {.fn survey::svydesign} or {.fn survey::svrepdesign} on a data frame."
    ))
  }
  values <- if (inherits(data, "svyrep.design")) unlist(data$pweights) else 1 / data$prob
  file <- read_file(data$variables, "a design that holds its data")
  values <- as.double(unname(values))
  check_weights(if (any_sign) abs(values) else values)
  list(data = file, weights = values, design = bare_design(data))
}

# The "terms" of a design's model frames hold the caller's whole workspace.
bare_design <- function(design) {
  kept <- attributes(design)
  parts <- unclass(design)
  parts["variables"] <- list(NULL)
  parts["call"] <- list(call_without_data(parts$call))
  parts <- lapply(parts, without_terms)
  attributes(parts) <- kept
  parts
}

without_terms <- function(part) {
  if (is.list(part) && !is.data.frame(part)) {
    part[] <- lapply(part, without_terms)
  }
  if (!is.null(attr(part, "terms"))) {
    attr(part, "terms") <- NULL
  }
  part
}

# do.call() puts values into a call, formulas with their environments among them.
call_without_data <- function(call) {
  if (is.call(call)) {
    as.call(lapply(as.list(call), call_without_data))
  } else if (is.symbol(call) || (is.atomic(call) && length(call) <= 1) || is.null(call)) {
    call
  } else {
    quote(...)
  }
}
