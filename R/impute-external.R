#' Random forest imputation
#'
#' Imputes the predictions of a random forest from the ranger package, grown on the respondents with
#' their survey weights as case weights. A categorical target is drawn with the predicted probabilities.
#' Use it when auxiliaries interact.
#'
#' [boot_variance()] grows two forests in each replicate, so it is slow; there is no analytic variance.
#' Predictions narrow the distribution and are pulled inwards at the edge of the data.
#'
#' @inheritParams am_impute
#' @param trees The number of trees.
#' @param options A named list of further arguments for [ranger::ranger()].
#' @return An [imputation][svyimpute-imputation].
#' @examplesIf requireNamespace("ranger", quietly = TRUE)
#' data(api, package = "survey")
#' forest_impute(apiclus1, avg.ed ~ meals + api00 + stype, ~pw)
#' @export
forest_impute <- function(data, formula, weights = NULL, trees = 200, weighted = TRUE, ..., options = list(),
                          unresolved = c("error", "keep"), applies = NULL) {
  check_no_dots(...)
  need_package("ranger")
  request <- read_request(data, formula, weights, unresolved, applies)
  if (length(request$terms) == 0) {
    fail("formula", c("A forest needs auxiliaries.", i = "Add some, or use {.fn mean_impute}."))
  }
  if (!is.list(options) || !all(rlang::names2(options) %in% setdiff(names(formals(ranger::ranger)), "..."))) {
    fail("argument", c("{.arg options} is {describe(options)}.", i = "Give a list of ranger's arguments."))
  }
  run_external(request, list(
    title = "Random forest imputation", weighted = check_flag(weighted, "weighted"), is_random = TRUE,
    forest = c(options, list(num.trees = check_count(trees, "trees", maximum = 1e5)))
  ))
}

#' Imputation by your own function
#'
#' Gives any R function the variance estimation of [boot_variance()], which calls it again in each
#' replicate.
#'
#' @details
#' `fun` is called once for each class, with a data frame of the formula's variables that has `NA` in the
#' holes. If it has an argument named `weights`, or a second one without a default, that gets the weights.
#' Otherwise a replicate repeats or omits rows instead. An argument named `formula` gets the formula
#' without its classes.
#'
#' It returns the completed data frame (or a list with that as `ximp`, as missForest does). For a single
#' target it may return the completed column, or just the imputed values. Only the holes are taken from
#' the result.
#'
#' The bootstrap is valid for smooth methods; for a nearest neighbour it is a little too large. The result
#' stores `fun` with its environment.
#'
#' @inheritParams am_impute
#' @param fun The function; see Details.
#' @param random Whether `fun` uses random numbers. If it does not, `FALSE` halves the time of a bootstrap.
#' @return An [imputation][svyimpute-imputation].
#' @examples
#' data(api, package = "survey")
#' by_lm <- function(data, weights) {
#'   predict(lm(avg.ed ~ meals, data, weights = weights), data)
#' }
#' imp <- custom_impute(apiclus1, avg.ed ~ meals, ~pw, fun = by_lm, random = FALSE)
#' boot_variance(imp, statistic = "mean", replicates = 50)
#' @export
custom_impute <- function(data, formula, weights = NULL, fun, ..., random = TRUE,
                          unresolved = c("error", "keep"), applies = NULL) {
  check_no_dots(...)
  check_given(missing(fun), "fun", "a function that completes a data frame, by name: fun = ")
  check_function(fun, "fun")
  request <- read_request(data, formula, weights, unresolved, applies)
  right <- without_dot(request$parsed$auxiliaries, request$parsed, setdiff(names(request$file), columns_used(weights)))
  columns <- as.list(request$file)[intersect(c(names_of(request$targets), all.vars(right)), names(request$file))]
  for (target in request$targets) {
    columns[[target$name]][is.na(target$values)] <- NA
  }
  # Missing auxiliaries are the function's own business.
  request$terms <- Filter(function(term) !anyNA(term$values), request$terms)
  run_external(request, list(
    title = "Custom imputation", fun = fun, file = list2DF(columns), model = call("~", formula[[2]], right),
    is_random = check_flag(random, "random") || !takes_weights(fun)
  ))
}

need_package <- function(name) {
  if (!requireNamespace(name, quietly = TRUE)) {
    fail("package", c("This needs the package {.pkg {name}}.", i = "Install it with {.fn install.packages}."))
  }
}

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

is_external <- function(step) {
  step$method == "external"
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

forest_values <- function(part, step, weights, design_weights) {
  target <- step$targets[[1]]
  rows <- part$respondents[weights[part$respondents] > 0]
  if (length(unique(target$values[rows])) <= 1) {
    return(rep(as.double(target$values[c(rows, NA)[1]]), length(part$recipients)))
  }
  # With nothing to split on, a forest still needs one column.
  terms <- step$terms[c(setdiff(seq_along(step$terms), part$dropped), if (part$rank == 0) 1)]
  predictors <- function(rows) {
    columns <- lapply(terms, function(term) {
      if (is_categorical(term)) factor(term$values[rows], seq_len(term$size)) else term$values[rows]
    })
    list2DF(stats::setNames(columns, paste0("x", seq_along(columns))))
  }
  arguments <- c(step$forest, list(
    x = predictors(rows), y = if (is_categorical(target)) factor(target$values[rows]) else target$values[rows],
    case.weights = weights[rows] / design_weights[rows]^!step$weighted, probability = is_categorical(target),
    respect.unordered.factors = "order", oob.error = FALSE, verbose = FALSE, num.threads = thread_count()
  ))
  forest <- do.call(ranger::ranger, arguments[!duplicated(names(arguments))])
  predicted <- stats::predict(forest, predictors(part$recipients), num.threads = thread_count())$predictions
  if (!is_categorical(target)) {
    return(predicted)
  }
  passed <- rowSums(predicted %*% upper.tri(diag(ncol(predicted)), diag = TRUE) < stats::runif(nrow(predicted)))
  as.double(colnames(predicted))[pmin(passed + 1, ncol(predicted))]
}

takes_weights <- function(fun) {
  arguments <- formals(fun)
  is_required <- length(arguments) > 1 && identical(deparse(arguments[[2]]), "")
  "weights" %in% names(arguments) || (is_required && !names(arguments)[2] %in% c("formula", "..."))
}

# The user's function on one class: what it returned, and which rows it was given.
call_function <- function(step, class, weights, design_weights) {
  recipients <- recipients_of(class)
  rows <- sort(unique(c(from_parts(class, "respondents"), recipients)))
  times <- if (takes_weights(step$fun)) {
    weights[rows] > 0
  } else {
    floor(weights[rows] / pmax(design_weights[rows], 1e-300) + stats::runif(length(rows)))
  }
  rows <- rep(rows, pmax(times, rows %in% recipients))
  arguments <- list(quote(data))
  if (takes_weights(step$fun)) {
    arguments[[if ("weights" %in% names(formals(step$fun))) "weights" else 2]] <- quote(weights)
  }
  if ("formula" %in% names(formals(step$fun))) arguments$formula <- quote(formula)
  given <- list(
    data = step$file[rows, , drop = FALSE], weights = pmax(0, weights[rows]),
    formula = eval(step$model, new.env(parent = globalenv()))
  )
  result <- tryCatch(do.call(step$fun, arguments, envir = list2env(given)), error = function(error) {
    fail("function", c("{.arg fun} failed: {conditionMessage(error)}", i = "See {.help custom_impute}."))
  })
  list(rows = rows, result = if (is.list(result) && !is.data.frame(result)) result$ximp else result)
}

returned_values <- function(returned, step, part) {
  target <- step$targets[[1]]
  column <- returned$result
  if (target$name %in% colnames(column)) {
    column <- as.data.frame(column)[[target$name]]
  }
  holes <- returned$rows[is.na(target$values[returned$rows])]
  rows <- if (NROW(column) == length(holes)) holes else returned$rows
  values <- if (is.atomic(column) && length(column) == length(rows)) column[match(part$recipients, rows)]
  values <- if (is_categorical(target)) {
    match(as.character(if (inherits(values, "haven_labelled")) unlabel(values) else values), target$levels)
  } else if (is.numeric(unclass(values)) && !is.factor(values)) {
    unclass(values)
  }
  if (length(values) != length(part$recipients) || !all(is.finite(values))) {
    fail("function", c(
      "{.arg fun} did not return a valid value for every hole in {.var {target$name}}.",
      i = "Return the completed data frame or column, with the same rows and no new categories."
    ))
  }
  as.double(values)
}
