# The design's variance for totals of complete columns.

# What a variance needs to know of the design: the sampling `fractions` that it allows for, its degrees of
# freedom `df`, and for a plain multistage design its `layout`.
design_facts <- function(x) {
  weights <- design_weights(x)
  if (inherits(x$design, "svyrep.design")) {
    return(given_plan(x$design)[c("fractions", "df")])
  }
  if (inherits(x$design, "pps")) {
    fractions <- if (is_poisson(x$design)) poisson_fractions(x$design) else pmin(1, 1 / weights)
    return(list(fractions = fractions, df = max(1, survey::degf(x$design))))
  }
  if (is_balanced(x$design)) {
    layout <- x$design$balancing
    df <- suppressWarnings(cube_residuals(matrix(layout$prob), layout)$df)
    return(list(fractions = x$design$allprob[[1]], df = df))
  }
  layout <- design_stages(x)
  list(
    fractions = layout$fractions, df = design_df(layout$stages, weights),
    layout = if (is.null(x$design$postStrata)) layout
  )
}

# Whether a design still holds rows of a balanced sample, each once.
is_balanced <- function(design) {
  !is.null(design$balancing) && all(rownames(design$cluster) %in% design$balancing$units) &&
    all(vapply(design$postStrata, inherits, logical(1), "greg_calibration"))
}

# The covariance matrix for the totals of the columns, which is survey's own unless the sample is balanced. Rust
# has the same for a plain multistage design, where survey's loop over clusters would be slow.
design_covariance <- function(x, columns) {
  design <- design_on(x$data, design_weights(x), x$design)
  balanced <- is_balanced(design)
  # Survey 4.1 ignores the calibration of a design that holds its pairs' probabilities.
  while ((balanced || inherits(design, "pps")) && inherits(design$postStrata[[1]], "greg_calibration")) {
    record <- design$postStrata[[1]]
    residuals <- qr.resid(record$qr, columns / design$prob / record$w) * record$w
    columns <- residuals * replace(design$prob, design$prob == Inf, 0)
    design$postStrata <- if (length(design$postStrata) > 1) design$postStrata[-1]
  }
  if (!balanced) {
    totals <- tryCatch(survey::svytotal(columns, design), error = function(error) {
      fail("design", c(
        "The survey package finds no variance for this design: {conditionMessage(error)}",
        i = "Declare it with {.code pps = \"brewer\"}, or pass replicate weights."
      ))
    })
    return(unname(as.matrix(stats::vcov(totals))))
  }
  layout <- design$balancing
  expanded <- matrix(0, length(layout$units), ncol(columns))
  expanded[match(rownames(design$cluster), layout$units), ] <- columns / design$prob
  crossprod(cube_residuals(expanded[layout$is_random, , drop = FALSE], layout)$residuals)
}
