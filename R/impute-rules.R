# Edit rules. They are R expressions, so R tries them on the candidates that Rust finds.

most_candidates <- 4096
pairs_at_once <- 2e6

read_rules <- function(rules, targets) {
  if (is.null(rules)) {
    return(NULL)
  }
  parsed <- parse_formula(rules, "rules", FALSE, "~ hours <= 168", is_condition = TRUE)
  if (!mentions(rules, targets)) {
    fail("formula", c("{.arg rules} mentions no target.", i = "Give conditions on {.var {names_of(targets)}}."))
  }
  list(conditions = summands(rules[[2]], "&"), env = parsed$env, text = parsed$text)
}

mentions <- function(expression, targets) {
  any(names_of(targets) %in% all.vars(expression))
}

# Gives each part `eligible`: for each recipient the `keep` nearest respondents that pass the rules,
# padded with zeros. The search widens for a recipient until `need` have passed.
screen_donors <- function(step, request, need, keep) {
  # A record may already break a rule on items that it reported; no donor is to blame for that.
  request$rules$conditions <- Filter(function(rule) mentions(rule, step$targets), request$rules$conditions)
  if (length(request$rules$conditions) == 0) {
    return(step)
  }
  step$parts <- lapply(step$parts, function(part) {
    keep <- min(keep, length(part$respondents))
    check_limit(keep * length(part$recipients), "donor_cells", "neighbours", "Lower k.")
    eligible <- matrix(0L, keep, length(part$recipients))
    waiting <- seq_along(part$recipients)
    widest <- min(length(part$respondents), max(most_candidates, keep))
    for (width in unique(pmin(widest, 2 * keep * 4^(0:6)))) {
      for (seekers in split(waiting, (seq_along(waiting) * width) %/% pairs_at_once)) {
        found <- passing_candidates(step, c(part, list(seekers = seekers)), request, width, keep)
        eligible[, found$seekers] <- found$eligible
      }
      waiting <- which(eligible[min(need, keep), ] == 0)
    }
    c(part, list(eligible = as.vector(eligible)))
  })
  none <- function(part) matrix(part$eligible, ncol = length(part$recipients))[1, ] == 0
  drop_recipients(step, request, none, "rules", request$rules$text)
}

passing_candidates <- function(step, part, request, width, keep) {
  step$parts <- list(part)
  found <- run_core("candidates", size = length(part$respondents) + length(part$seekers) * width, list(
    steps = list(core_step(step)), weights = request$sample$weights, seed = new_seed(), width = width
  ))[[1]]
  seeker <- rep(seq_along(found$seekers), each = width)
  passes <- which(rules_hold(
    request, names_of(step$targets), part$recipients[found$seekers[seeker]], part$respondents[found$candidates]
  ))
  rank <- sequence(tabulate(seeker[passes], length(found$seekers)))
  passes <- passes[rank <= keep]
  eligible <- matrix(0L, keep, length(found$seekers))
  eligible[cbind(rank[rank <= keep], seeker[passes])] <- found$candidates[passes]
  list(seekers = found$seekers, eligible = eligible)
}

# Whether each recipient's record would pass with its donor's targets. A rule that is NA, because
# some other item is missing, is not broken.
rules_hold <- function(request, targets, recipients, donors) {
  rule <- Reduce(function(left, right) call("&", left, right), request$rules$conditions)
  columns <- intersect(all.vars(rule), names(request$file))
  records <- lapply(stats::setNames(nm = columns), function(name) {
    without_missing_codes(.subset2(request$file, name))[if (name %in% targets) donors else recipients]
  })
  holds <- evaluate(rule, list2DF(records, length(donors)), request$rules$env, "rules")
  if (!is.logical(holds)) {
    fail("argument", c(
      "{.arg rules} gives values {describe(holds)}.",
      i = "Give conditions such as {.code ~ hours <= 168 & income >= wage}."
    ))
  }
  holds | is.na(holds)
}
