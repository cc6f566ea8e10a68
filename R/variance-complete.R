# The design's variance for totals of complete columns.

# What a variance needs to know of the design: the sampling `fractions` that it allows for, its degrees of
# freedom `df`, and for a plain multistage design its `layout`.
design_facts <- function(x) {
  weights <- design_weights(x)
  if (inherits(x$design, "svyrep.design")) {
    return(given_plan(x$design))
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

# Survey's own variance, except that a plain multistage design gets the same formula without survey's loop
# over clusters. With `diagonal`, covariances may be left at zero.
design_covariance <- function(x, facts, columns, diagonal = FALSE) {
  weights <- design_weights(x)
  if (is.null(facts$layout)) {
    return(unname(as.matrix(stats::vcov(survey::svytotal(columns, design_on(x$data, weights, x$design))))))
  }
  products <- function(values) if (diagonal) diag(colSums(values^2), ncol(values)) else crossprod(values)
  facts$layout$inflation * Reduce(`+`, lapply(facts$layout$stages, function(stage) {
    stratum <- rep.int(seq_along(stage$present), stage$present)
    totals <- columns * weights
    if (!identical(stage$unit, seq_along(weights))) totals <- rowsum(totals, stage$unit)
    # A lonely unit varies about zero. Units that a subsetted design lacks have totals of zero.
    means <- rowsum(totals, stratum) / stage$sampled * (stage$sampled > 1)
    scale <- stage$reach * (stage$damping > 0) * stage$sampled / pmax(1, stage$sampled - 1)
    absent <- (stage$sampled - stage$present) * (1 - stage$fractions[cumsum(stage$present)])
    unname(
      products((totals - means[stratum, , drop = FALSE]) * sqrt(scale[stratum] * (1 - stage$fractions))) +
        products(means * sqrt(scale * absent))
    )
  }))
}
