# From a question and a plan of replicates to an estimate with its covariance matrix.

estimate_by_replicates <- function(x, question, plan, replicates) {
  if (plan$is_jackknife) {
    # The choice of a smoothing parameter can jump between minima, which a jackknife would magnify.
    x$steps <- lapply(x$steps, c, holds_smoothing = TRUE)
  }
  steps <- active_steps(x, question)
  treats <- length(steps) > 0 || !is.null(x$adjustment)
  check_plan_suits(plan, steps, question, treats)
  counts <- replicate_counts(steps, plan, replicates, treats)
  check_limit(
    sum(unlist(counts)) * nrow(question$keys), "replicate_cells", "replicated estimates",
    "Ask for fewer replicates or estimates."
  )
  run <- if (is.null(question$compute)) replicate_totals else replicate_files
  replicated <- run(x, question, plan, counts, new_seed())
  failed <- report_failures(replicated)
  parts <- variance_parts(replicated, plan, counts)
  covariance <- add_up(parts[names(parts) != "naive"])
  slopes <- woodruff_slopes(question, sqrt(diag(covariance)), plan$df)
  parts <- lapply(parts, function(part) replace(part, "deviations", list(part$deviations * slopes)))
  new_estimate(
    keys = question$keys, estimate = question$estimate, covariance = covariance * outer(slopes, slopes),
    df = plan$df, statistic = question$statistic, method = describe_replicates(plan, counts),
    components = lapply(parts[c("imputation", "naive")], function(part) diag(covariance_of(part))),
    failed = failed, replicates = parts[names(parts) != "naive"]
  )
}

# The steps that filled something that the question depends on.
active_steps <- function(x, question) {
  steps <- if (is.null(question$compute)) steps_for(x, names_of(question$readings)) else x$steps
  Filter(function(step) length(step$parts) > 0, steps)
}

check_plan_suits <- function(plan, steps, question, treats) {
  if (plan$omits_nonresponse && treats && max(plan$fractions) > 0.25) {
    caution("nonresponse_share", c(
      "The {plan$title} omits the nonresponse variance that matters at large sampling fractions.",
      i = "Here they reach {round(max(plan$fractions), 2)}. Use {.code method = \"auto\"}."
    ))
  }
  if (plan$is_jackknife && any(vapply(steps, jumps, logical(1), question))) {
    fail("invalid_variance", c(
      "A jackknife is not valid here: the imputed values jump when a unit is left out.",
      i = "Use {.fn boot_variance} with bootstrap weights or with the design itself."
    ))
  }
}

is_rounded <- function(step) {
  !step$is_random && step$values != "predicted"
}

# Whether what is replicated of a step moves in jumps. The expectation of a draw is smooth; one draw is not.
jumps <- function(step, question) {
  if (is.null(question$totals)) {
    return(step$is_random || step$has_donors)
  }
  counts_below <- any(question$totals$feature == features[["at_most"]])
  step$method == "model" && (is_rounded(step) || counts_below && !step$is_random)
}

# The smaller a part of the variance can be, the fewer replicates it needs.
replicate_counts <- function(steps, plan, replicates, treats) {
  fraction <- max(plan$fractions) * treats
  share <- function(part) ceiling(min(replicates, max(25, replicates * part)))
  list(
    sampling = length(plan$scales),
    nonresponse = if (fraction > 0 && !plan$omits_nonresponse) share(2 * fraction) else 0,
    imputation = draw_count(steps, share(0.4 + fraction))
  )
}

# How often to repeat a random imputation: `wanted` times, but in a large file no more than 20
# million donor cells allow, and at least 25 times.
draw_count <- function(steps, wanted) {
  random <- Filter(function(step) step$is_random, steps)
  cells <- sum(unlist(lapply(random, function(step) {
    # A method that runs in R costs about as much as ten thousand cells for each recipient.
    lapply(step$parts, function(part) length(part$recipients) * (part[["k"]] %||% if (is_external(step)) 1e4 else 2))
  })))
  if (cells == 0) 0 else min(wanted, max(25, 2e7 %/% cells))
}

describe_replicates <- function(plan, counts) {
  added <- c("nonresponse", "imputation")[c(counts$nonresponse, counts$imputation) > 0]
  paste0(
    plan$title, if (counts$sampling > 0) paste0(", ", counted(counts$sampling, "replicate")) else ", census",
    if (length(added) > 0) paste0(", plus ", paste(added, collapse = " and "), " variance")
  )
}

# A part is a matrix of `deviations`, NA where a replicate failed, and the `scales` of their squares.
# Half the difference of two draws measures the noise left in their mean, so it has a negative scale.
variance_parts <- function(replicated, plan, counts) {
  source <- rep(names(counts), unlist(counts))
  scales <- c(plan$scales, unlist(lapply(counts[-1], function(count) rep(1 / (count - 1), count))))
  centred <- function(deviations, chosen, centre = TRUE, sign = 1) {
    deviations <- deviations[, chosen & scales > 0, drop = FALSE]
    deviations[!is.finite(deviations)] <- NA
    list(
      deviations = if (centre) deviations - rowMeans(deviations, na.rm = TRUE) else deviations,
      scales = sign * unname(scales[chosen & scales > 0])
    )
  }
  parts <- list(
    sampling = centred(replicated$imputed, source == "sampling", plan$centred),
    nonresponse = centred(replicated$imputed, source == "nonresponse"),
    imputation = centred(replicated$imputed, source == "imputation"),
    naive = centred(replicated$naive, source == "sampling", plan$centred)
  )
  if (any(replicated$noise != 0, na.rm = TRUE)) {
    parts$noise <- centred(replicated$noise, source != "imputation", FALSE, -1)
  }
  parts
}

# For each estimate, the replicates that worked stand in for those that failed.
covariance_of <- function(part) {
  worked <- !is.na(part$deviations)
  sizes <- abs(part$scales)
  stand_in <- if (length(sizes) > 0) sum(sizes) / pmax(drop(worked %*% sizes), min(sizes)) else 1
  scaled <- replace(part$deviations, !worked, 0) * rep(sqrt(sizes), each = nrow(worked)) * sqrt(stand_in)
  tcrossprod(scaled) * if (any(part$scales < 0)) -1 else 1
}

# Taking the noise away can leave a negative variance by chance. The noise then stays in.
add_up <- function(parts) {
  covariances <- lapply(parts, covariance_of)
  total <- Reduce(`+`, covariances)
  if (any(diag(total) < 0)) total - covariances$noise else total
}

# Warns of failed replicates, stops if they are the majority, and returns their number.
report_failures <- function(replicated) {
  broken <- !is.finite(replicated$imputed)
  failed <- colSums(broken) > 0
  if (!any(failed)) {
    return(0L)
  }
  reasons <- replicated$failures[failed]
  reasons[!nzchar(reasons)] <- "an estimate was undefined, as in an empty domain"
  reasons <- names(sort(table(reasons), decreasing = TRUE))
  message <- c(
    "{sum(failed)} of {length(failed)} replicates failed: {first_few(reasons, 2)}.",
    i = "Larger classes and domains make replicates safer."
  )
  if (any(rowMeans(broken) > 0.5 | rowSums(!broken) < 2)) {
    fail("replicates", message)
  }
  caution("replicates", c(message, i = "The variance rests on the others and may be too small."))
  sum(failed)
}
