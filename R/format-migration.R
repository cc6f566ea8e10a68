# Bringing an imputation or a reweighting of an older format up to date. Other results have kept their layout.

migrated <- function(x) {
  if (x$format == 1) {
    x$steps <- if (!is.null(x$steps)) lapply(x$steps, typed_step)
    x$format <- 2L
  }
  x
}

# In format 1 a step had no class. Its `method`, its `predictor` and the presence of other fields told what it was.
typed_step <- function(step) {
  kind <- switch(step$method,
    model = c(step$predictor, "model"),
    hotdeck = "hotdeck",
    neighbours = c(
      if (!is.null(step$basis_sizes)) "matching", if (!is.null(step$selection)) "listed_hotdeck", "neighbours"
    ),
    external = c(if (is.null(step$forest)) "custom" else "forest", "external", "neighbours"),
    c(step$method, "neighbours")
  )
  # No neighbour method matched on the weights, not even matching with `weighted = TRUE`.
  if (kind[1] %in% c("matching", "neighbours", "balanced_knn", "kernel") && step$title != "Donor imputation") {
    step$matches_weights <- FALSE
  }
  as_step(kind, step[!names(step) %in% c("method", "predictor")])
}
