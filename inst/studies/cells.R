# Measuring the cells of the coverage study.
#
# A setting has a `population`, a function `draw()` that gives the design of a complete sample, a function `holes(data)`
# that takes values out of it, and `methods`. A method has a function that `treat`s the design, and `questions`.

method <- function(treat, ..., variance = analytic_variance) {
  list(treat = treat, questions = c(...), variance = variance)
}

stored_bootstrap <- function(treat, ..., replicates = 30) {
  method(function(design) add_replicates(treat(design), replicates), ..., variance = boot_variance)
}

# The arguments of one call of a variance function. What is judged is the `contrast` of its estimates, given as their
# coefficients, or else the one that is `named`, or else the average over all.
question <- function(label, ..., named = NULL, contrast = NULL) {
  stats::setNames(list(list(arguments = list(...), named = named, contrast = contrast)), label)
}

# A matrix with a row for each judged estimate.
judged <- function(estimate, question) {
  table <- tidy(estimate)
  columns <- as.matrix(table[c("estimate", "se", "lower", "upper", "bias")])
  rownames(columns) <- table$term
  if (is.null(question$contrast)) {
    return(columns[if (is.null(question$named)) TRUE else question$named, , drop = FALSE])
  }
  contrast <- question$contrast
  own <- names(contrast)
  value <- sum(contrast * columns[own, "estimate"])
  se <- sqrt(drop(contrast %*% stats::vcov(estimate)[own, own] %*% contrast))
  bounds <- value + stats::qt(c(0.025, 0.975), min(table$df)) * se
  t(c(estimate = value, se = se, lower = bounds[1], upper = bounds[2], bias = sum(contrast * columns[own, "bias"])))
}

# The `value` of some code, and the kinds of the checks' `warnings` that it gave.
with_warnings <- function(code) {
  kinds <- character()
  value <- withCallingHandlers(code, warning = function(warning) {
    kinds <<- c(kinds, sub("svyimpute_warning_", "", class(warning)[1]))
    invokeRestart("muffleWarning")
  })
  list(value = value, warnings = intersect(kinds, c("bias", "narrowed", "extrapolation", "heavy_donor")))
}

answer <- function(x, question, variance = analytic_variance) {
  found <- with_warnings(do.call(variance, c(list(x), question$arguments)))
  list(table = judged(found$value, question), warnings = found$warnings)
}

# A complete file or design as the variance functions take it: an imputation of a column that has no holes.
as_complete <- function(data) {
  mean_impute(data, one ~ 1)
}

one_run <- function(setting, questions) {
  design <- setting$draw()
  complete <- as_complete(design)
  holey <- design
  holey$variables <- setting$holes(design$variables)
  imputed <- lapply(setting$methods, function(method) {
    arguments <- list(holey, complete = design)[seq_along(formals(method$treat))]
    x <- suppressWarnings(suppressMessages(do.call(method$treat, arguments)))
    lapply(method$questions, answer, x = x, variance = method$variance)
  })
  list(full = lapply(questions, answer, x = complete), imputed = imputed)
}

# For each run and judged estimate: the `errors`, and whether the interval `covers`.
against <- function(answers, truth) {
  column <- function(name) {
    do.call(rbind, lapply(answers, function(own) own$table[match(seq_len(nrow(truth)), rows_in(own, truth)), name]))
  }
  true <- matrix(truth[, "estimate"], length(answers), nrow(truth), byrow = TRUE)
  list(
    errors = column("estimate") - true, covers = column("lower") <= true & true <= column("upper"),
    se = column("se"), bias = column("bias")
  )
}

# A sample may lack a domain of the population.
rows_in <- function(answer, truth) {
  if (nrow(truth) == 1) 1 else match(rownames(answer$table), rownames(truth))
}

cell <- function(answers, full_answers, truth) {
  own <- against(answers, truth)
  mean_of <- function(values) mean(values, na.rm = TRUE)
  spread <- apply(own$errors, 2, stats::sd, na.rm = TRUE)
  in_standard_errors <- function(values) round(mean(colMeans(values, na.rm = TRUE) / spread), 2)
  warnings <- lapply(answers, `[[`, "warnings")
  is_warned <- lengths(warnings) > 0
  percent <- function(values) round(100 * mean_of(values), 1)
  data.frame(
    bias = in_standard_errors(own$errors), estimated_bias = in_standard_errors(own$bias),
    ratio = round(mean(colMeans(own$se^2, na.rm = TRUE) / spread^2), 2), coverage = percent(own$covers),
    full_coverage = percent(against(full_answers, truth)$covers), warned = percent(is_warned),
    unwarned_coverage = if (sum(!is_warned) >= 50) percent(own$covers[!is_warned, ]) else NA,
    warning = c(names(sort(-table(unlist(warnings)))), "")[1]
  )
}

# Each run has its own seed, so the results do not depend on how the cores share the runs.
seeded_runs <- function(runs, run) {
  seeds <- sample.int(1e9, runs)
  if (requireNamespace("future", quietly = TRUE)) {
    plan <- future::plan("sequential")
    on.exit(future::plan(plan))
  }
  cores <- if (.Platform$OS.type == "unix") getOption("mc.cores", parallelly::availableCores()) else 1
  found <- parallel::mclapply(seeds, mc.cores = cores, function(seed) {
    options(svyimpute.threads = 1)
    set.seed(seed)
    run()
  })
  failed <- Find(function(own) inherits(own, "try-error"), found)
  if (!is.null(failed)) stop(failed)
  found
}

cells <- function(setting, runs) {
  questions <- do.call(c, unname(lapply(setting$methods, `[[`, "questions")))
  questions <- questions[!duplicated(names(questions))]
  truths <- lapply(questions, answer, x = as_complete(setting$population))
  found <- seeded_runs(runs, function() one_run(setting, questions))
  unlist(recursive = FALSE, lapply(names(setting$methods), function(name) {
    lapply(names(setting$methods[[name]]$questions), function(label) {
      answers <- lapply(found, function(run) run$imputed[[name]][[label]])
      full_answers <- lapply(found, function(run) run$full[[label]])
      cbind(method = name, estimate = label, runs, cell(answers, full_answers, truths[[label]]$table))
    })
  }))
}
