# Seeded calls whose results must stay as they were released. tools/fixtures.R records them.

released_file <- function() {
  file <- holey_file(80)
  file$z <- replace(file$g, seq(2, 80, 7), NA)
  file$v <- replace(round(file$truth + file$x2), seq(3, 80, 5), NA)
  file$b <- replace(file$x1 + stats::rnorm(80) > 0, seq(1, 80, 4), NA)
  file$h <- rep(1:2, 40)
  file$r <- seq_len(80) %% 6 != 0
  file
}

# `d` is the file or a design on it.
released_calls <- function() {
  calls <- expression(
    balanced_knn_impute(d, y ~ x1 + x2), balanced_knn_impute(d, y + z + v ~ x1 | h),
    balanced_knn_impute(d, y ~ x1 + g, k = 6, distance = "gower", rules = ~ y > 8 + x2),
    knn_impute(d, y ~ x1 * x2), knn_impute(d, y + z ~ x1, k = 3, max_uses = 2),
    knn_impute(d, z ~ h, applies = ~ x2 > 0.2), pmm_impute(d, y ~ x1 + g),
    pmm_impute(d, y + v ~ x1, k = 2, model = "additive"), pmm_impute(d, b ~ x1, weighted = FALSE),
    hotdeck_impute(d, y ~ g), hotdeck_impute(d, y + z ~ 1, selection = "without_replacement"),
    hotdeck_impute(d, y ~ 1, selection = "balanced", domains = ~g), hotdeck_impute(d, v ~ 1, rules = ~ v > 9 + x1),
    fractional_impute(d, y ~ g, m = 3), fractional_impute(d, y ~ x1, m = 2), kernel_impute(d, y ~ x1 + x2, m = 3),
    am_impute(d, y ~ x1 + x2), am_impute(d, v ~ x1 | h, values = "integer", residuals = "balanced"),
    am_impute(d, b ~ x1), regression_impute(d, y + v ~ poly(x1, 2) + g, residuals = "random"),
    regression_impute(d, y ~ 0 + x2, variance = ~x2, values = "observed"), ratio_impute(d, y ~ w | g),
    mean_impute(d, y ~ g, weighted = FALSE), auxiliary_impute(d, y ~ truth, residuals = "random"),
    multiply_robust_impute(d, y ~ 1, outcome = list(~x1, ~x2), response = ~x2, residuals = "balanced"),
    custom_impute(d, y ~ x1, fun = function(data) replace(data$y, is.na(data$y), stats::runif(1))),
    hotdeck_impute(d, z ~ 1) |> pmm_impute(y ~ x1 | z),
    hotdeck_impute(d, b ~ 1) |> regression_impute(v ~ x1, applies = ~b),
    regression_impute(d, y ~ v, unresolved = "keep") |> knn_impute(y ~ x1),
    response_weights(d, r ~ x1) |> balanced_knn_impute(y ~ x1), response_weights(d, r ~ g + x2, method = "raking"),
    response_weights(d, r ~ g, method = "classes"), mixture_weights(d, y ~ x1, components = 2)
  )
  stats::setNames(as.list(calls), vapply(calls, deparse1, ""))
}

released_results <- function() {
  file <- released_file()
  design <- survey::svydesign(~1, strata = ~h, weights = ~w, data = file)
  lapply(released_calls(), function(call) {
    lapply(list(file, design), function(d) {
      result <- suppressWarnings(seeded(eval(call)))
      if (inherits(result, "svyimpute_reweighting")) {
        return(weights(result))
      }
      imputed <- is_imputed(result)
      lapply(stats::setNames(nm = colnames(imputed)), function(name) completed(result)[[name]][imputed[, name]])
    })
  })
}
