# What a fitted step is, in the terms that variances, summaries and plots ask about. No code of theirs tests
# a method's name. A step also says itself whether it `is_random` and whether it `has_donors`.

any_step <- function(steps, property, ...) {
  any(vapply(steps, property, logical(1), ...))
}

# It runs in R, as a forest and the user's function do.
is_external <- function(step) {
  step$method == "external"
}

# Its predictions are means over the leaves of trees.
has_leaves <- function(step) {
  !is.null(step$forest)
}

# It fits a model of the mean in Rust, and may add residuals.
is_model <- function(step) {
  step$method == "model"
}

# Its model is linear in every feature of the target, which takes two values.
is_binary_model <- function(step) {
  is_model(step) && !is.null(step$binary)
}

# It draws from a few near donors, so that a refit under other weights does not measure its variance.
uses_neighbours <- function(step) {
  step$has_donors && step$method != "hotdeck"
}

# Its several values for a hole are draws for Rubin's rules, and not fractions.
is_multiple_step <- function(step) {
  step$method == "kernel"
}

# It used donors, units or a total that the design knows nothing of.
goes_beyond_design <- function(step) {
  isTRUE(step$needs_rubin)
}

# No respondent's value enters what it imputes.
ignores_respondents <- function(step) {
  identical(step$predictor, "auxiliary")
}

# Its values vary less than true ones.
gives_predictions <- function(step) {
  has_leaves(step) || (is_model(step) && !step$is_random && !ignores_respondents(step))
}

is_rounded <- function(step) {
  is_model(step) && !step$is_random && step$values != "predicted"
}

# A small change in the weights can give quite other values.
is_unsteady <- function(step) {
  step$is_random || step$has_donors || is_rounded(step)
}
