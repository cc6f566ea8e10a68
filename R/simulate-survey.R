#' Find out which method suits a survey
#'
#' Draws many samples from a population, makes holes in each, applies every method to the same holes, and
#' compares the estimates with the truth. This is the job of GENESIS (Beaumont et al.).
#'
#' @section Methods:
#' A method is a function of the sample, a survey design with `NA` for each nonrespondent; its file is
#' `design$variables`. If it has an argument named `population`, that gets the population. It returns one of:
#'
#' * an imputation or a reweighting;
#' * a completed data frame with the sample's rows in their order, as from missForest, mice or VIM;
#' * a survey design, such as a calibrated one (see [estimate_ht()]);
#' * an [estimate][svyimpute-estimate] of the statistic.
#'
#' A data frame or design does not say how its holes were filled. So it has no valid variance, and only the
#' naive one is measured.
#'
#' An error in a method or in its variance is recorded and counted, and the study goes on. Warnings are
#' recorded too. Measures rest on the runs that worked, which flatters a method that fails on hard samples.
#'
#' @section Long studies:
#' Every run has a random stream of its own, and in a run every method starts from the same point of it. So
#' [set.seed()] fixes the results, whatever the workers, the other methods or the number of runs. Runs follow
#' the [future::plan()]; see `vignette("simulation")`.
#'
#' An interrupt returns the finished runs, with a warning. With a `checkpoint` they are also saved about once a
#' second, to a new file that then takes the old one's place, so that a kill cannot damage it. The same call
#' then resumes, with the seed that the file holds; raise `runs` to extend it. A file from another study is
#' refused and left as it is. To be sure, one of its runs is repeated.
#'
#' @param population A data frame with a row for each unit. Or a function without arguments that makes a new
#'   one for each run.
#' @param variable A one-sided formula or a name: the complete column that gets the holes.
#' @param sampling A [sampling design][svyimpute-sampling], or your own function from the population to a
#'   survey design.
#' @param response A [response mechanism][svyimpute-response]. Or the probabilities: a one-sided formula, a
#'   column name, a numeric vector, or a function of the population. Rows of the sample respond independently.
#' @param methods A named list of functions; see Methods.
#' @param variance `NULL`, a variance function such as [analytic_variance()], or a named list of them. Give
#'   settings as in `function(x, ...) boot_variance(x, ..., replicates = 100)`.
#' @param statistic `"total"`, `"mean"`, `"quantile"`, `"cdf"`, `"gini"`, `"poverty_rate"`, `"quintile_share"` or a
#'   [function][svyimpute-statistics]; or several in a
#'   vector or a list.
#' @param runs The number of samples.
#' @inheritParams boot_variance
#' @param imputations How often a random method imputes each sample, to measure its imputation variance. All
#'   other measures use the first time. `1` saves the time.
#' @param checkpoint The path of a file to keep finished runs in.
#' @return A [simulation][svyimpute-simulation].
#' @inherit analytic_variance references
#' @examples
#' data(api, package = "survey")
#' set.seed(1)
#' study <- simulate_survey(apipop, ~api00,
#'   sampling = sample_srs(200), response = respond_mar(~meals, rate = 0.7),
#'   methods = list(
#'     mean = function(d) mean_impute(d, api00 ~ 1),
#'     additive = function(d) am_impute(d, api00 ~ meals)
#'   ),
#'   variance = analytic_variance, statistic = "mean", runs = 100
#' )
#' study
#' plot(study)
#' @export
simulate_survey <- function(population, variable, sampling, response = respond_full(), methods, variance = NULL,
                            statistic = "total", runs = 1000, ..., by = NULL, probs = NULL, at = NULL,
                            imputations = 2, checkpoint = NULL) {
  check_given(missing(population), "population", "a data frame with a row for each unit")
  check_given(missing(variable), "variable", "a formula such as ~ income")
  check_given(missing(sampling), "sampling", "a design such as sample_srs(400)")
  check_given(missing(methods), "methods", "a named list of functions, by name: methods = ")
  check_no_dots(...)
  runs <- check_count(runs, "runs")
  study <- list(
    population = if (is.function(population)) population else read_population(population),
    variable = read_study_variable(variable), sampling = check_function(sampling, "sampling"), response = response,
    methods = read_functions(methods, "methods", "method"), by = by,
    variances = if (!is.null(variance)) read_functions(variance, "variance", variance_label(substitute(variance))),
    statistics = read_statistics(statistic, list(probs = probs, at = at)),
    imputations = check_count(imputations, "imputations", maximum = 1e4), frames = new.env(parent = emptyenv())
  )
  saved <- read_checkpoint(checkpoint)
  seed <- new_seed()
  keeping_stream(run_study(study, saved$seed %||% seed, runs, checkpoint, saved))
}

read_study_variable <- function(variable) {
  if (rlang::is_string(variable) && nzchar(variable)) {
    return(rlang::new_formula(NULL, as.name(variable), baseenv()))
  }
  listed <- listed_variables(variable, "variable")$expressions
  if (length(listed) != 1 || !is.symbol(listed[[1]])) {
    fail("formula", c("{.arg variable} is {describe(variable)}.", i = "Name one column, as in {.code ~ income}."))
  }
  rlang::new_formula(NULL, listed[[1]], baseenv())
}

# A named list of functions. A lone one is called `name`.
read_functions <- function(functions, arg, name) {
  if (is.function(functions)) {
    return(stats::setNames(list(functions), name))
  }
  is_valid <- is.list(functions) && all(vapply(functions, is.function, logical(1)))
  if (!is_valid || length(functions) == 0 || !rlang::is_named(functions) || anyDuplicated(names(functions))) {
    fail("argument", c("{.arg {arg}} is {describe(functions)}.", i = "Give a list of functions with different names."))
  }
  functions
}

variance_label <- function(expression) {
  used <- if (is.language(expression)) all.names(expression)
  known <- grep("^(analytic|boot|jackknife|rubin)_variance$", used, value = TRUE)
  if (length(known) == 1) sub("_variance", "", known) else "variance"
}

# For each statistic, the `arguments` that ask a variance function for it, and its `definition`.
read_statistics <- function(statistic, arguments) {
  statistics <- if (is.function(statistic) || length(statistic) == 0) list(statistic) else as.list(statistic)
  accepted <- lapply(statistics, function(one) if (!is.function(one)) statistic_arguments(check_statistic(one)))
  if (any(c("denominator", "family") %in% unlist(accepted))) {
    fail("argument", c(
      "A study follows one variable, and {.arg statistic} asks for a ratio or a regression.",
      i = "Give a function such as {.code function(design) survey::svyratio(~y, ~x, design)}."
    ))
  }
  check_unused(arguments[!names(arguments) %in% unlist(accepted)], "these statistics")
  statistics <- Map(function(one, accepted) {
    own <- arguments[names(arguments) %in% accepted]
    list(
      arguments = c(list(statistic = one), own),
      definition = if (is.function(one)) function_statistic() else read_statistic(one, own)
    )
  }, unname(statistics), accepted, USE.NAMES = FALSE)
  given <- rlang::names2(accepted)
  kinds <- names_of(lapply(statistics, `[[`, "definition"))
  stats::setNames(statistics, make.unique(ifelse(nzchar(given), given, kinds)))
}

run_study <- function(study, seed, runs, checkpoint, saved) {
  use_stream(task_streams(seed, 1)[, 1])
  frame <- study_frame(study)
  study$keys <- lapply(frame$truths, `[[`, "keys")
  cells <- study_cells(study)
  check_limit(runs * nrow(cells), "replicate_cells", "estimates over all runs", "Ask for fewer runs or estimates.")
  check_limit(runs, "replicates", "runs", "A few thousand are plenty.")
  streams <- task_streams(seed, max(runs, length(saved$results)))
  store <- open_run_store(checkpoint, saved, seed, study, frame, streams)
  on.exit(store$save())
  waiting <- which(lengths(store$results()[seq_len(runs)]) == 0)
  run <- if (has_workers()) simulate_on_workers else simulate_here
  losses <- with_task_progress("runs", length(waiting), function(advance) {
    collect <- function(numbers, results) {
      store$add(numbers, results)
      advance(amount = length(numbers))
    }
    tryCatch(run(study, waiting, streams, collect), interrupt = function(condition) NULL)
  })
  results <- store$results()[seq_len(runs)]
  results[losses$fatal] <- list(failed_run(study, "The worker died."))
  new_simulation(study, frame, cells, results, losses$problem)
}

simulate_here <- function(study, numbers, streams, collect) {
  # One bar is enough, so the methods get none.
  rlang::local_options(svyimpute.progress = FALSE)
  for (number in numbers) collect(number, list(simulate_run(study, streams[, number])))
}
