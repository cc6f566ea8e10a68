# Running replicates in Rust, and adding them up to a covariance matrix.

# The deviations of the estimands in each replicate: `imputed` as they are, and `naive` with the
# imputed values taken as observed. Both are estimates by replicates.
replicate_totals <- function(x, estimands, plan, counts, seed) {
  totals <- estimands$totals
  is_ratio <- estimands$statistic != "total"
  cell <- totals$variable * estimands$domains$size + totals$domain
  sizes <- totals[!duplicated(cell) & is_ratio, , drop = FALSE]
  sizes$feature <- rep(features[["at_most"]], nrow(sizes))
  sizes$at <- rep(Inf, nrow(sizes))
  requested <- rbind(totals, totals, sizes)[c("variable", "feature", "at", "domain")]
  requested$naive <- as.integer(seq_len(nrow(requested)) > nrow(totals))
  steps <- steps_for(x, names_of(estimands$readings))
  variables <- unique(c(names_of(estimands$readings), target_names(x)))
  values <- lapply(estimands$readings, function(reading) as.double(reading$values))
  result <- run_core("replicate_totals", list(
    steps = lapply(steps, core_step, variables), weights = x$weights, totals = as.list(requested),
    variables = c(values, rep(list(numeric()), length(variables) - length(values))),
    domain = estimands$domains$values, domains = estimands$domains$size,
    plan = plan, counts = counts, seed = seed
  ), size = length(x$weights) * sum(unlist(counts)))
  deviations <- matrix(result$deviations, nrow(requested))
  block <- function(index) {
    moved <- deviations[(index - 1) * nrow(totals) + seq_len(nrow(totals)), , drop = FALSE]
    if (!is_ratio) {
      return(moved)
    }
    resized <- deviations[2 * nrow(totals) + match(cell, unique(cell)), , drop = FALSE]
    ratio_deviations(moved, resized, totals, exact = !is.null(plan$given))
  }
  list(imputed = block(1), naive = block(2), failures = result$failures)
}

# A ratio is linearised, as survey does for a design, so that a small domain may drop out of a
# replicate. Under the user's own replicate weights it is recomputed, again as survey does.
ratio_deviations <- function(moved, resized, totals, exact) {
  size <- totals$size + exact * resized
  size[abs(size) < 1e-10 * totals$size] <- NaN
  (moved - totals$total / totals$size * resized) / size
}

replicate_estimate <- function(estimands, replicated, plan, counts) {
  source <- rep(names(counts), unlist(counts))
  scales <- c(
    plan$scales, rep(1 / (counts$nonresponse - 1), counts$nonresponse),
    rep(1 / (counts$imputation - 1), counts$imputation)
  )
  failed <- report_failures(replicated)
  part <- function(name, deviations = replicated$imputed) {
    chosen <- source == name
    centred <- name != "sampling" || plan$centred
    scaled_deviations(deviations[, chosen, drop = FALSE], scales[chosen], centred)
  }
  parts <- lapply(stats::setNames(nm = names(counts)), part)
  covariance <- Reduce(`+`, lapply(parts, tcrossprod))
  new_estimate(
    keys = estimands$keys, estimate = estimands$estimate, covariance = covariance, df = plan$df,
    statistic = estimands$statistic,
    method = paste0(plan$title, ", ", counted(max(unlist(counts)), "replicate")),
    components = list(
      imputation = rowSums(parts$imputation^2),
      naive = rowSums(part("sampling", replicated$naive)^2)
    ),
    failed = failed
  )
}

# Deviations whose cross-product is a covariance matrix. For each estimate, the replicates that
# worked stand in for those that failed.
scaled_deviations <- function(deviations, scales, centred) {
  deviations <- deviations[, scales > 0, drop = FALSE]
  scales <- scales[scales > 0]
  worked <- is.finite(deviations)
  deviations[!worked] <- 0
  if (centred) {
    deviations <- (deviations - rowSums(deviations) / pmax(1, rowSums(worked))) * worked
  }
  stand_in <- if (length(scales) > 0) sum(scales) / drop(worked %*% scales) else 1
  deviations * rep(sqrt(scales), each = nrow(deviations)) * sqrt(stand_in)
}

# Warns of failed replicates, stops if they are the majority, and returns their number.
report_failures <- function(replicated) {
  broken <- !is.finite(replicated$imputed)
  failed <- colSums(broken) > 0
  if (!any(failed)) {
    return(0L)
  }
  reasons <- replicated$failures[failed]
  reasons[!nzchar(reasons)] <- "a statistic was undefined, as for an empty domain"
  reasons <- names(sort(table(reasons), decreasing = TRUE))
  message <- c(
    "{sum(failed)} of {length(failed)} replicates failed: {first_few(reasons, 2)}.",
    i = "Larger classes and domains make replicates safer."
  )
  if (any(rowMeans(broken) > 0.5)) {
    fail("replicates", message)
  }
  caution("replicates", c(message, i = "The variance rests on the others and may be too small."))
  sum(failed)
}
