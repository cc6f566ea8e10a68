# The design's variance for totals of complete columns.

# What a variance needs to know of the design: the sampling `fractions` that it allows for, its degrees of
# freedom `df`, and for a plain multistage design its `layout`.
design_facts <- function(x) {
  weights <- design_weights(x)
  if (inherits(x$design, "svyrep.design")) {
    return(given_facts(x$design))
  }
  if (inherits(x$design, "pps")) {
    return(list(fractions = pmin(1, 1 / weights), df = max(1, survey::degf(x$design))))
  }
  layout <- design_stages(x)
  list(
    fractions = layout$fractions, df = design_df(layout$stages, weights),
    layout = if (is.null(x$design$postStrata)) layout
  )
}

# Survey's own covariance matrix for the totals of the columns. Rust has the same for a plain multistage
# design, where survey's loop over clusters would be slow.
survey_covariance <- function(x, columns) {
  design <- design_on(x$data, design_weights(x), x$design)
  unname(as.matrix(stats::vcov(survey::svytotal(columns, design))))
}
