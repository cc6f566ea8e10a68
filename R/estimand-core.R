# Files and totals as Rust reads them. A `file` has `readings`, `domains` and `weights`.

# Rows that count nowhere form one more domain, of which nothing is asked.
core_file <- function(file) {
  domain <- file$domains$values
  size <- file$domains$size + 1L
  list(
    values = lapply(file$readings, function(reading) as.double(reading$values)),
    domain = if (anyNA(domain)) replace(domain, is.na(domain), size) else domain, domains = size
  )
}

# Each of the `totals` must have a domain; see `in_each_domain()`.
core_question <- function(file, totals, curves = file$curves) {
  list(
    file = core_file(file), curves = as.list(curves),
    totals = c(as.list(totals)[total_fields], list(naive = totals$naive %||% integer(length(totals$domain))))
  )
}

# The influence functions of the `estimands` on a `file`.
core_influences <- function(estimands, file) {
  terms <- influence_terms(estimands)
  list(
    question = core_question(file, terms), weights = file$weights, estimates = length(estimands$value),
    estimate = terms$estimate, coefficient = terms$coefficient
  )
}

# The `totals`, with one that is taken everywhere repeated for each of the file's domains. Each has its `source`, the
# place that it had.
in_each_domain <- function(totals, file) {
  counts <- ifelse(totals$domain == 0, file$domains$size, 1L)
  source <- rep.int(seq_along(counts), counts)
  totals <- lapply(totals, `[`, source)
  totals$domain <- ifelse(totals$domain == 0, sequence(counts), totals$domain)
  c(totals, list(source = source))
}

# The `totals` on a file, and as `sizes` the weight of the rows that each covers.
sum_totals <- function(file, totals, curves) {
  own <- in_each_domain(totals, file)
  arguments <- list(question = core_question(file, own, curves), weights = as.double(file$weights))
  sums <- run_core("domain_totals", arguments, summing_steps(file, own))
  if (anyDuplicated(own$source)) lapply(sums, sum_by, own$source, max(own$source)) else sums
}

# Adding a row takes so little that threads pay off only for very many.
summing_steps <- function(file, totals) {
  length(file$weights) / file$domains$size * length(totals$domain) / 100
}

# A draft is a file with other `weights` and perhaps other imputed values, from which Rust's `recipe` makes its
# variables. This gives the `values` on each of the `drafts`, and their `failures`. They are the `totals` or, if there
# are `models`, their scores or their solutions. See Rust's `Statistic`.
run_drafts <- function(file, drafts, recipe = NULL, totals = no_totals(), models = list(), refits = FALSE) {
  recipe <- recipe %||% list(
    targets = list(), variables = vector("list", length(file$readings)), domain = integer(), domain_coding = NULL,
    is_joint = FALSE, drops_holes = FALSE
  )
  run_core("draft_statistics", size = length(file$weights) * (length(drafts) - 1) / 10, list(
    question = core_question(file, totals), weights = file$weights, models = models, refits = refits, recipe = recipe,
    drafts = drafts
  ))
}

core_draft <- function(weights, values = list(), flipped = list()) {
  list(weights = weights, values = values, flipped = flipped)
}

no_totals <- function() {
  list(
    variable = integer(), feature = integer(), at = numeric(), centre = numeric(), partner = integer(),
    partner_centre = numeric(), domain = integer()
  )
}
