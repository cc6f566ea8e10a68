# Assembling the analytic variance from the sums that Rust gives.

# The design's covariance of the linearised variables, and the sums of squares, on the scale of the estimates.
# `settings` override the defaults, `factors` multiply the rows, and `lonely` the design's standard errors. If it
# `checks_bias`, the result also has the `bias`, which comes from the same residuals.
linearise <- function(x, question, steps, facts, settings = list(), factors = 1,
                      lonely = lonely_factors(x, question, facts$layout$stages), checks_bias = FALSE) {
  check_scale(facts$plan, question)
  terms <- with_distinct_columns(influence_terms(question))
  count <- max(terms$column)
  check_limit(prod(length(x$weights), count), "auxiliary_cells", "values", "Ask for fewer estimates.")
  found <- run_linearisation("linearise", x, question, steps, terms, c(settings, list(
    fractions = facts$fractions, held = facts$plan$held %||% held_rows(x$design),
    stages = if (!is.null(facts$layout)) lapply(facts$layout$stages, core_stage),
    design_weights = design_weights(x) * factors, seed = new_seed(),
    bias = if (checks_bias) core_bias_terms(x, steps, terms, first_stage_clusters(x, facts$layout$stages))
  )))
  sums <- Filter(Negate(is.null), found[!names(found) %in% c("linearised", "bias")])
  sums <- rapply(sums, add_term_products, how = "list", terms = terms)
  columns <- if (is.null(facts$layout)) t(add_terms(t(matrix(found$linearised * factors, ncol = count)), terms))
  sums$design <- if (!is.null(facts$layout)) {
    # Terms that cancel can leave a variance just below zero.
    diag(sums$design) <- pmax(0, diag(sums$design))
    sums$design * facts$layout$inflation * tcrossprod(lonely)
  } else if (!is.null(facts$plan)) {
    given_covariance(x, question, columns, facts$plan)
  } else {
    design_covariance(x, columns)
  }
  c(sums, found["bias"])
}

# Runs a job that takes Rust's `Linearisation`, for the distinct totals of these `terms`.
run_linearisation <- function(job, x, question, steps, terms, settings) {
  arguments <- list(
    treatment = core_treatment(x, steps, question), question = core_question(question, terms$distinct),
    held = integer(), clusters = NULL, two_phase = FALSE, response_model = FALSE, stages = NULL,
    design_weights = numeric()
  )
  run_core(job, replace(arguments, names(settings), settings), prod(length(x$weights), max(terms$column)))
}

# The design's covariance under its own replicate weights. Survey does not linearise a statistic there, but computes
# it anew from each replicate's totals. So the completed file's share of a deviation is computed in that way.
given_covariance <- function(x, question, columns, plan) {
  given <- matrix(plan$given, nrow(columns))
  weights <- design_weights(x)
  deviations <- crossprod(columns, given) - colSums(columns * weights)
  if (!question$definition$is_linear) {
    factors <- ifelse(weights == 0, 0, question$weights / weights)
    deviations <- deviations + refitting_changes(question, lapply(asplit(given, 2), function(own) c(own) * factors))
  }
  covariance_of(new_part(deviations, plan$scales, plan$centred))
}

# With imputed values taken as observed, and adjusted weights as fixed.
naive_covariance <- function(x, question, facts, lonely) {
  factors <- adjustment_factors(x)
  x$adjustment <- x$adjustment["weights"]
  linearise(x, question, list(), facts, factors = factors, lonely = lonely)$design
}

# Covariance matrices of everything but the imputation variance.
analytic_parts <- function(x, sums, two_phase, model) {
  whole <- function(shares) shares$removed + shares$kept
  both_ways <- function(matrix) matrix + t(matrix)
  if (model == "response") {
    item <- whole(sums$item_response)
    mixed <- 0 * item
    added <- sums$item_response$removed
  } else {
    item <- whole(sums$donors) + whole(sums$recipients)
    mixed <- both_ways(sums$overlap$kept) - 2 * sums$recipients$kept
    added <- if (two_phase) sums$restored + item + mixed else sums$donors$removed + sums$recipients$removed
  }
  # The unit phase is charged as if the respondents had answered every item.
  excess <- whole(sums$donors) + both_ways(whole(sums$overlap))
  lost <- 1 - sum(design_weights(x)[x$weights != 0]) / sum(x$weights)
  unit <- whole(sums$unit_response) - max(0, lost) * ((!two_phase) * excess - whole(sums$recipients))
  c(
    list(total = sums$design + added + sums$unit_response$removed, nonresponse = item + unit, mixed = mixed),
    if (!is.null(x$adjustment) && length(x$steps) > 0) list(unit_nonresponse = unit, item_nonresponse = item)
  )
}

# The sampling variance is what remains. Where chance makes that negative, the mixed term, which has
# no sign of its own, takes the difference.
split_variance <- function(parts) {
  rest <- parts$total - parts$nonresponse - parts$imputation
  parts$sampling <- pmax(0, rest - parts$mixed)
  parts$mixed <- parts$mixed + pmin(0, rest - parts$mixed)
  parts
}

# The covariance of the estimates over repeated draws of the imputed values.
draw_covariance <- function(x, question, steps, wanted, seed = new_seed()) {
  counts <- list(sampling = 0, nonresponse = 0, imputation = draw_count(steps, wanted))
  if (counts$imputation == 0) {
    return(matrix(0, nrow(question$keys), nrow(question$keys)))
  }
  plan <- new_plan(fractions = numeric(length(x$weights)))
  stats::cov(t(replicate_totals(x, question, plan, counts, seed)$imputed))
}
