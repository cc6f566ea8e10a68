#' Standard errors by Rubin's rules
#'
#' Combines the estimates from several completed files.
#'
#' @details
#' The estimate is the mean over the \eqn{m} files and its variance is \eqn{\bar W + (c + 1/m) B}, where
#' \eqn{\bar W} is the mean of the design's variance estimates and \eqn{B} the variance between the files'
#' estimates. Intervals use the degrees of freedom of Barnard and Rubin (1999).
#'
#' Rubin's \eqn{c = 1} needs imputations that reflect the uncertainty of their own model, as those of
#' [kernel_impute()] do. Repeating a plain random imputer does not. For a hot deck under simple random
#' sampling, Bjornstad (2007) found that \eqn{c} should then be one over the response rate, here weighted
#' and for each variable.
#'
#' A variable whose imputed values are the same in every file, as after a single imputer earlier in a pipe, is refused.
#'
#' The rules leave out the mixed term of the variance. They can be too large for a domain that is not in the
#' imputation model, and too small if the weights vary with the target given the auxiliaries.
#'
#' @inheritParams boot_variance
#' @param x A result of [kernel_impute()], or a list of random imputations of the same data.
#' @param statistic The name of a built-in statistic; see [svyimpute-statistics]. For others, see
#'   [as_imputation_list()].
#' @param correction `"rubin"` or `"bjornstad"`: the factor \eqn{c}.
#' @return An [estimate][svyimpute-estimate].
#' @examples
#' data(api, package = "survey")
#' rubin_variance(kernel_impute(apiclus1, avg.ed ~ meals + api00, ~pw), statistic = "mean")
#'
#' repeated <- replicate(20, hotdeck_impute(apisrs, avg.ed ~ 1, ~pw), simplify = FALSE)
#' rubin_variance(repeated, statistic = "mean", correction = "bjornstad")
#' @export
rubin_variance <- function(x, variables = NULL, statistic = "total", by = NULL, ..., probs = NULL, at = NULL,
                           correction = c("rubin", "bjornstad"), denominator = NULL, family = NULL, line = NULL,
                           na.rm = FALSE, level = 0.95, df = NULL) { # nolint: object_name_linter.
  check_given(missing(x), "x", "a multiple imputation")
  check_no_dots(...)
  correction <- check_choice(correction, "correction", c("rubin", "bjornstad"))
  asked <- read_intervals(level, df)
  files <- repeated_files(x)
  is_repeated <- !is.object(x)
  runs <- if (is_repeated) lapply(x, file_run) else lapply(seq_along(files), file_run, x = x)
  x <- check_imputation(if (is_repeated) x[[1]] else x)
  definition <- read_statistic(statistic, statistic_settings())
  request <- statistic_request(x, variables, definition, by, check_flag(na.rm, "na.rm"))
  estimator <- builtin_estimator(request)
  if (is_chain(x)) {
    fail("invalid_variance", c("Rubin's rules cannot follow a chain of reweightings.", i = "Use {.fn boot_variance}."))
  }
  check_varies(filling_steps(x, calls_behind(x, request$columns)$columns), files, is_repeated)
  facts <- design_facts(x)
  questions <- Map(function(file, run) estimator(file, x$weights, run = run), files, runs)
  results <- lapply(questions, complete_data_result, x = x, facts = facts)
  if (!all(vapply(results, function(result) identical(result$keys, results[[1]]$keys), logical(1)))) {
    fail("argument", c("The files do not all have the same domains or levels.", i = "Merge the rare ones."))
  }
  warn_calibration_order(x, questions[[1]])
  factors <- if (correction == "bjornstad") 1 / response_rates_of(x, request, by, results[[1]]$variables) else 1
  details <- estimate_details(x, questions[[1]], facts, results[[1]]$slopes)
  if (isTRUE(x$is_population)) details$df <- Inf
  method <- paste0("Rubin's rules, ", length(files), " files", if (correction != "rubin") ", Bjornstad's factor")
  estimate <- combined_estimate(results, factors, details, statistic, method)
  first <- first_file_question(x, questions[[1]], request)
  with_intervals(checked_estimate(estimate, x, first, results[[1]]$slopes, facts$layout$stages), asked)
}

# The first file stands for all in the checks.
first_file_question <- function(x, estimands, request) {
  calls <- calls_behind(x, request$columns)
  question <- asked_by(estimands, request, calls$columns)
  c(question, list(
    obstacle = obstacle_to_implied_weights(x, question, request), calls = if (any(calls$is_dependent)) calls
  ))
}

combined_estimate <- function(results, factors, details, statistic, method) {
  count <- length(results)
  estimates <- do.call(rbind, lapply(results, `[[`, "estimate"))
  within <- Reduce(`+`, lapply(results, `[[`, "covariance")) / count
  between <- stats::cov(estimates)
  missing_share <- between * tcrossprod(sqrt(rep_len(factors, ncol(estimates))))
  total <- within + missing_share + between / count
  details$df <- barnard_rubin(diag(within), diag(total), count, details$df)
  new_estimate(
    keys = results[[1]]$keys, estimate = colMeans(estimates), covariance = total, statistic = statistic,
    details = details, method = method,
    components = list(
      sampling = diag(within), nonresponse = diag(missing_share), imputation = diag(between) / count,
      naive = diag(within)
    )
  )
}

repeated_files <- function(x) {
  if (!is.list(x) || is.object(x)) {
    files <- if (is_multiple(check_imputation(x))) completed_files(x)
  } else {
    x <- lapply(x, check_imputation)
    same <- vapply(x, function(other) identical(other$weights, x[[1]]$weights), logical(1))
    is_random <- function(one) any(vapply(one$steps, `[[`, logical(1), "is_random"))
    files <- if (all(same) && all(vapply(x, is_random, logical(1)))) lapply(x, completed_file)
  }
  if (length(files) < 2) {
    fail("invalid_variance", c(
      "Rubin's rules need at least two random imputations of the same sample.",
      i = "For a single or fractional imputation, use {.fn boot_variance}."
    ))
  }
  files
}

# Where a filter is imputed, each file has its own rows to which a target applies.
file_run <- function(x, which = 1) {
  x <- check_imputation(x)
  names <- stats::setNames(nm = target_names(x))
  list(applies = lapply(names, function(name) target_reading(x, name, which)$applies))
}

# A value that is the same in every file would pass for an observed one.
check_varies <- function(steps, files, is_repeated) {
  for (step in Filter(Negate(edits_rows), steps)) {
    is_drawn <- if (is_repeated) step$is_random && !is_one_draw(step, files) else is_multiple_step(step)
    if (!is_drawn) {
      fail("invalid_variance", c(
        "{.var {names_of(step$targets)}} has the same imputed values in every file, so Rubin's rules miss their error.",
        i = "Use {.fn boot_variance}, or impute it at random anew for each file."
      ))
    }
  }
}

# Whether a random step was run once, before the steps that were repeated. A few draws can agree by chance.
is_one_draw <- function(step, files) {
  drawn <- lapply(files, function(file) .subset2(file, step$targets[[1]]$name)[recipients_of(step)])
  chance <- max(table(match(drawn[[1]], drawn[[1]]))) / length(drawn[[1]])
  length(unique(drawn)) == 1 && chance^(length(drawn[[1]]) * (length(files) - 1)) < 1e-6
}

complete_data_result <- function(x, question, facts) {
  sums <- linearise(x, question, list(), facts)
  covariance <- (sums$design + sums$unit_response$removed) * !isTRUE(x$is_population)
  slopes <- estimate_slopes(question, sqrt(diag(covariance)), facts$df)
  list(
    keys = question$keys, estimate = question$estimate, covariance = covariance * outer(slopes, slopes),
    variables = term_variables(question), slopes = slopes
  )
}

# For each estimate, the lowest weighted response rate among the targets in its `variables`, or else in its domains.
response_rates_of <- function(x, request, by, variables) {
  imputed <- is_imputed(x)
  rates <- vapply(colnames(imputed), function(name) {
    weights <- x$weights * target_reading(x, name)$applies
    without_error <- c(copying_rows(x$steps, name, reported = TRUE), exact_rows(x, name))
    1 - sum(weights[setdiff(which(imputed[, name]), without_error)]) / sum(weights)
  }, numeric(1))
  lowest <- vapply(request$expressions, function(expression) {
    own <- rates[names(rates) %in% all.vars(expression) & rates < 1]
    min(1, if (length(own) > 0) own else rates[names(rates) %in% all.vars(by)])
  }, numeric(1))
  # A model's fitted values are no variable of the request, and rest on all of them.
  lowest <- c(lowest, rep(min(lowest), max(unlist(variables))))
  do.call(pmin, lapply(unname(variables), function(numbers) lowest[numbers]))
}

barnard_rubin <- function(within, total, files, complete_df) {
  missing <- ifelse(total > 0, 1 - within / total, 0)
  observed <- ifelse(is.finite(complete_df), (complete_df + 1) / (complete_df + 3) * complete_df * (1 - missing), Inf)
  ifelse(within > 0, 1 / (missing^2 / (files - 1) + 1 / observed), files - 1)
}
