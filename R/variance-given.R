# Designs that bring their own replicate weights.

given_plan <- function(design) {
  loadNamespace("survey")
  given <- as.matrix(stats::weights(design, "analysis"))
  if (!is.finite(sum(given))) {
    fail("weights", c(
      "The replicate weights are not finite in {rows_named(which(!is.finite(rowSums(given))))}.",
      i = "Correct them; a row left out of a replicate has weight zero."
    ))
  }
  scales <- design$scale * rep_len(design$rscales, ncol(given))
  is_jackknife <- startsWith(design$type, "JK")
  new_plan(
    given = as.double(given), scales = scales, centred = !isTRUE(design$mse), is_jackknife = is_jackknife,
    fractions = given_fractions(given, as.double(unlist(design$pweights)), scales, is_jackknife),
    df = max(1, survey::degf(design)), title = paste0(plan_titles[["replicate_weights"]], " (", design$type, ")")
  )
}

# The sampling fraction that replicate weights allow for. A row's own share of their variance is
# sum_r scale_r (w_ir / w_i - 1)^2, which is one less that fraction. Calibration and random replicates make it
# noisy, so rows of like weight are pooled, and a shortfall counts only if it is clear.
given_fractions <- function(given, weights, scales, is_jackknife) {
  squares <- (given / replace(weights, weights == 0, Inf) - 1)^2
  fractions <- as.double(drop(squares %*% scales) < 1e-9)
  varies <- fractions == 0 & weights != 0
  group <- replace(round(10 * log(abs(weights))), !varies, Inf)
  group <- match(group, unique(group))
  shares <- rowsum(squares, group) / tabulate(group) * rep(scales, each = max(group))
  # A jackknife's replicates are no sample: each has its own rows.
  noise <- if (is_jackknife) 0 else sqrt(rowSums((shares - rowMeans(shares))^2))
  shortfall <- 1 - rowSums(shares)
  fractions[varies] <- (shortfall * (shortfall > pmax(0.05, 4 * noise)))[group[varies]]
  fractions
}
