#' Multiple kernel imputation
#'
#' Makes `m` completed files by Polya sampling from local donor pools (Pettersson 2013). Recipients are
#' imputed in random order, and each then joins the donors, so the files differ by as much as the data
#' leave unknown. Combine them with [rubin_variance()].
#'
#' @details
#' A pool is the `k` nearest donors in Mahalanobis distance. Four features reduce the bias at the edge
#' of the data, where all donors lie to one side:
#'
#' * `epanechnikov`: probabilities fall with the squared distance, to zero at the first donor left out.
#' * `lagrange`: they are adjusted, as little as possible, until the pool's mean is the recipient's
#'   auxiliaries, staying between zero and a cap.
#' * `reorient`: the pool is laid along the edge.
#' * `shrink`: the pool is smaller at the edge.
#'
#' The source leaves the details open, and the following are this package's choices. The pool size is
#' \eqn{0.3 n_r^{4/(4+q)}} for \eqn{n_r} respondents and \eqn{q} independent columns, at least \eqn{2q + 3}
#' and at most 64. The cap is one half. Nearness to the edge, \eqn{b} from 0 to 1, is the distance to the
#' pool's centre over its root mean square distance, less what chance would give. Reorientation multiplies
#' squared distances towards that centre by \eqn{1 + 3b}, and shrinkage the pool size by \eqn{1 - b/2}.
#' Only a recipient's `k` nearest fellow recipients can join its pool.
#'
#' @section Assumptions:
#' Within a class and given the auxiliaries, nonrespondents are like respondents, and so are any external
#' donors or unsampled units. By default, weights do not affect the donors' chances. If the design is related
#' to the target, use `weighted = TRUE`, or put its variables among the auxiliaries or classes.
#'
#' @inheritParams knn_impute
#' @inheritSection knn_impute Informative weights
#' @inheritSection svyimpute-input Donor methods
#' @param m The number of completed files.
#' @param k The pool size; `NULL` follows the rule in Details.
#' @param weighted Whether donors are also matched on their weights; see Informative weights. Unequal weights then
#'   count as one of the \eqn{q} columns. It cannot be used with `external` or `unsampled`.
#' @param epanechnikov,lagrange,reorient,shrink Whether to use each feature.
#' @param external A data frame of further donors (a cold deck) with the formula's variables. In
#'   [donors()] those with complete targets are numbered on from the last row of `data`.
#' @param unsampled A data frame of the rest of the population with the auxiliaries, for mass imputation.
#'   The completed files are then plain data frames of the whole population, with weight one.
#' @param total What is known of the population total of a single numeric target: a lower and an upper
#'   bound, or one number to be met within 0.1%. Files are drawn until they comply, with donors tilted
#'   towards the total. For bounds on single values, use `rules`.
#' @return An [imputation][svyimpute-imputation] with `m` files. With `external`, `unsampled` or `total`,
#'   only [rubin_variance()] applies to it.
#' @references
#' Pettersson, N. (2013). *Multiple kernel imputation: a locally balanced real donor method*. PhD thesis,
#' Stockholm University.
#' @examples
#' data(api, package = "survey")
#' imp <- kernel_impute(apiclus1, avg.ed ~ meals + api00, ~pw, m = 10)
#' rubin_variance(imp, statistic = "mean")
#' @export
kernel_impute <- function(data, formula, weights = NULL, m = 20, k = NULL, ..., weighted = FALSE, epanechnikov = TRUE,
                          lagrange = TRUE, reorient = TRUE, shrink = TRUE, external = NULL, unsampled = NULL,
                          total = NULL, rules = NULL, unresolved = c("error", "keep"), applies = NULL, per = NULL,
                          exclude = NULL) {
  check_no_dots(...)
  if (check_flag(weighted, "weighted") && !is.null(external %||% unsampled)) {
    fail("argument", c(
      "{.code weighted = TRUE} matches on the weights, which {.arg external} and {.arg unsampled} units do not have.",
      i = "Leave it out, and put the design's variables among the auxiliaries or classes."
    ))
  }
  switches <- list(epanechnikov = epanechnikov, lagrange = lagrange, reorient = reorient, shrink = shrink)
  impute(data, weights, new_specification(
    "kernel", formula, unresolved, applies, rules,
    options = c(Map(check_flag, switches, names(switches)), files = check_count(m, "m", maximum = 1000)),
    k = k, weighted = weighted, external = external, unsampled = unsampled, total = total
  ), per, exclude)
}

fit_kernel <- function(request, specification) {
  options <- specification$options
  own <- request$sample
  is_extended <- !is.null(specification$external) || !is.null(specification$unsampled)
  if (is_extended) {
    own <- with_unsampled(request, specification$unsampled)
    request <- extended_request(request, with_external(own, request, specification$external), own$data, specification)
  }
  settings <- neighbour_settings(
    "Kernel imputation", NULL,
    kind = c("kernel", "neighbours"), chances = "fixed", is_random = FALSE, files = options$files,
    needs_rubin = is_extended || !is.null(specification$total)
  )
  settings <- with_weight_matching(settings, isTRUE(specification$weighted))
  steps <- lapply(steps_by_pattern(request, function(terms) settings), with_pools, specification$k, request)
  if (!is.null(specification$k)) check_neighbours(steps, specification$k)
  check_limit(settings$files * sum(part_sizes(all_parts(steps), "recipients")), "donor_cells", "donors", "Lower m.")
  draws <- list(
    features = options[names(options) != "files"], files = options$files,
    range = imputed_range(specification$total, request, own)
  )
  steps <- lapply(run_steps(steps, request$sample$weights, "kernel", draws, 10 * options$files), function(step) {
    step$columns <- if (!is.null(specification$external)) request$file[names_of(step$targets)]
    with_values(step)
  })
  new_imputation(list(sample = own), steps)
}

#' @export
traits.svyimpute_step_kernel <- function(step) {
  c("is_multiple", NextMethod())
}

# The request on the `stacked` rows, in which a dot still stands for the columns of the `file`.
extended_request <- function(request, stacked, file, specification) {
  formula <- specification$formula
  auxiliaries <- without_dot(request$parsed, file, request$weight_columns)
  if (is_operation(formula[[3]], "|")) formula[[3]][[2]] <- auxiliaries else formula[[3]] <- auxiliaries
  read_request(
    stacked$data, formula, stacked$weights, specification$unresolved, specification$applies, specification$rules
  )
}

with_pools <- function(step, k, request) {
  rule <- function(part) {
    rank <- part$rank + (step$matches_weights && weights_differ(request$sample$weights[part$respondents]))
    min(64, max(2 * rank + 3, ceiling(0.3 * length(part$respondents)^(4 / (4 + rank)))))
  }
  pools <- if (is.null(k)) {
    lapply(run_steps(list(step), request$sample$weights, "independent_columns")[[1]]$parts, rule)
  } else {
    rep(check_count(k, "k"), length(step$parts))
  }
  step$parts <- Map(function(part, pool) c(part, list(pool = pool)), step$parts, pools)
  largest <- max(1, from_parts(step, "pool"))
  screen_donors(step, request, largest, 2 * largest)
}

# By more than rounding, as in Rust's `log_weights()`.
weights_differ <- function(weights) {
  log(max(weights) / min(weights)) >= 1e-8
}

# The range for the weighted total of the imputed values.
imputed_range <- function(total, request, sample) {
  if (is.null(total)) {
    return(NULL)
  }
  total <- check_numbers(total, "total")
  target <- request$targets[[1]]
  if (length(request$targets) > 1 || is_categorical(target) || length(total) > 2 || is.unsorted(total)) {
    fail("argument", c(
      "{.arg total} is {first_few(total)}.",
      i = "Give one number, or a lower and an upper bound, for a single numeric target."
    ))
  }
  rows <- seq_along(sample$weights)
  known <- (sample$weights * target$values[rows])[request$applies[rows] %||% TRUE]
  (if (length(total) == 1) total + c(-0.001, 0.001) * abs(total) else total) - sum(known, na.rm = TRUE)
}

with_unsampled <- function(request, unsampled) {
  if (!is.null(c(request$sample$steps, request$sample$adjustment))) {
    fail("argument", c(
      "{.arg external} and {.arg unsampled} cannot follow another imputer or a reweighting.",
      i = "Start from the file or the design."
    ))
  }
  if (is.null(unsampled)) {
    return(request$sample)
  }
  data <- append_rows(request$sample$data, unsampled, "unsampled", character())
  list(data = data, weights = rep(1, nrow(data)), design = NULL, is_population = TRUE)
}

with_external <- function(sample, request, external) {
  if (is.null(external)) {
    return(sample)
  }
  data <- append_rows(sample$data, external, "external", names_of(request$targets))
  kept <- seq_len(nrow(data)) <= nrow(sample$data) | !incomplete_rows(read_targets(request$parsed, data))
  weights <- c(sample$weights, rep(1, sum(kept) - nrow(sample$data)))
  list(data = as_file(lapply(data, take_rows, which(kept)), sum(kept)), weights = weights)
}
