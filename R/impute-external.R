# Methods that run in R and not in Rust: a forest, or the user's function.

run_external <- function(request, settings) {
  defaults <- neighbour_settings("", 1, method = "external", chances = "fixed", has_donors = FALSE)
  steps <- steps_by_target(request, function(target) replace(defaults, names(settings), settings))
  if (!is.null(settings$forest)) {
    steps <- run_steps(steps, "independent_columns", request)
  }
  weights <- request$sample$weights
  filled <- Map(function(step, values) {
    step$parts <- Map(function(part, own) c(part, list(values = list(own))), step$parts, values)
    step
  }, steps, external_values(steps, weights, weights))
  new_imputation(request, filled)
}

# For the steps of one call, and each of their parts, the values imputed under `weights`.
external_values <- function(steps, weights, design_weights) {
  if (is.null(steps[[1]]$fun)) {
    return(lapply(steps, function(step) lapply(step$parts, forest_values, step, weights, design_weights)))
  }
  all <- all_parts(steps)
  classes <- unique(from_parts(all, "class"))
  results <- lapply(split(all$parts, factor(from_parts(all, "class"), classes)), function(parts) {
    call_function(steps[[1]], list(parts = parts), weights, design_weights)
  })
  lapply(steps, function(step) {
    lapply(step$parts, function(part) returned_values(results[[match(part$class, classes)]], step, part))
  })
}
