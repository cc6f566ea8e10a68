# Random cases, and what must hold in every one. tools/properties.R runs many more than the tests do.

one_of <- function(...) {
  ...elt(sample.int(...length(), 1))
}

random_numbers <- function(n) {
  one_of(
    stats::rnorm(n), round(stats::rnorm(n)), stats::rexp(n)^4, rep(3, n), 1e12 * stats::rnorm(n), 1e9 + stats::runif(n),
    stats::rbinom(n, 1, 0.3), 1e-12 * stats::rnorm(n), sample(0:3, n, TRUE)
  )
}

random_file <- function() {
  n <- one_of(sample(5, 1), 8, 15, 25, 40, 60, 150)
  column <- function() {
    categories <- function() one_of(sample(c("a", "b"), n, TRUE), factor(sample(3, n, TRUE)), stats::runif(n) < 0.5)
    if (stats::runif(1) < 0.6) random_numbers(n) else categories()
  }
  holey <- function(values, share) replace(values, stats::runif(n) < share, NA)
  list2DF(list(
    y = holey(one_of(column(), random_numbers(n)), one_of(0, 0.2, 0.2, 0.5, 0.5, 0.9)), z = holey(column(), 0.2),
    a = holey(random_numbers(n), one_of(0, 0, 0, 0.1)), b = column(), g = sample(2, n, TRUE),
    w = one_of(rep(1, n), stats::runif(n, 1, 9), stats::rlnorm(n, 0, 3), stats::rbinom(n, 3, 0.6))
  ))
}

# Strata and clusters that cut across the classes, with fractions from nearly none to all.
random_design <- function(file) {
  n <- nrow(file)
  stratum <- rep_len(c(1, 1, 2, 2), n)
  cluster <- stratum + 2 * (seq_len(n) %% 4)
  sampled <- tabulate(stratum)[stratum]
  design <- one_of(
    survey::svydesign(~1, strata = stratum, fpc = sampled * c(1, one_of(1, 2, 99))[stratum], weights = ~w, data = file),
    survey::svydesign(cluster, strata = stratum, weights = ~w, data = file),
    survey::svydesign(data.frame(cluster, 1:n), fpc = data.frame(rep(6, n), n), weights = ~w, data = file)
  )
  one_of(design, design, suppressWarnings(survey::as.svrepdesign(design, "subbootstrap", replicates = 8)))
}

random_settings <- function(name, kind) {
  if (kind == "model") {
    return(list(residuals = one_of("none", "random", "balanced"), values = one_of("predicted", "observed", "integer")))
  }
  switch(name,
    hotdeck_impute = list(selection = one_of("with_replacement", "without_replacement", "balanced")),
    knn_impute = ,
    pmm_impute = list(
      k = one_of(1, 2, 3), max_uses = one_of(Inf, Inf, 2), rules = one_of(NULL, ~ y != a),
      weighted = one_of(TRUE, FALSE)
    ),
    balanced_knn_impute = ,
    kernel_impute = list(weighted = one_of(TRUE, FALSE)),
    mixture_weights = list(
      method = one_of("imputed", "auxiliary", "calibration", "constant"), components = one_of(1, 2)
    ),
    response_weights = list(method = one_of("logistic", "linear", "raking", "logit")),
    list()
  )
}

holds <- function(...) {
  checks <- vapply(list(...), isTRUE, logical(1))
  if (!all(checks)) stop("violated: ", toString(names(checks)[!checks]), call. = FALSE)
}

check_imputed <- function(x, file, class, kind, settings) {
  filled <- completed(x)
  seen <- !is.na(file$y)
  values <- filled$y[is_imputed(x)[, "y"]]
  # A chain also fills its auxiliaries.
  others <- setdiff(names(file)[-(1:2)], if (kind == "chained") colnames(is_imputed(x)))
  holds(
    "observed values stay" = all(filled$y[seen] == file$y[seen]),
    "other columns stay" = identical(filled[others], file[others]),
    "imputed values are finite" = !anyNA(values) && !any(is.infinite(values)),
    "skipped rows stay" = is.null(settings$applies) || !any(is_imputed(x)[file$g == 2, ])
  )
  if (kind %in% c("donor", "matching")) {
    pairs <- donors(x)[donors(x)$variable == "y", ]
    holds(
      "donors reported the value" = identical(filled$y[pairs$recipient], file$y[pairs$donor]),
      "donors have weight" = all(file$w[pairs$donor] > 0),
      "donors are in the class" = is.null(class) || all(file$g[pairs$donor] == file$g[pairs$recipient]),
      "donors pass the rules" = is.null(settings$rules) || !any((filled$y == file$a)[pairs$recipient], na.rm = TRUE)
    )
  }
}

check_variances <- function(x) {
  statistic <- one_of("total", "mean", if (is.numeric(x$data$y)) "quantile" else "mean")
  by <- one_of(NULL, NULL, ~g)
  estimate <- one_of(
    boot_variance(x, ~y, statistic, by, replicates = 8), analytic_variance(x, ~y, statistic, by),
    jackknife_variance(x, ~y, statistic, by, groups = one_of(NULL, 4))
  )
  holds("estimates are finite" = all(is.finite(c(coef(estimate), vcov(estimate), confint(estimate)))))
}

treatment_case <- function() {
  file <- random_file()
  kinds <- c("donor", "matching", "model", "chained", "weights")
  entries <- Filter(function(entry) entry$kind %in% kinds, file_entries())
  name <- sample(names(entries), 1)
  entry <- entries[[name]]
  is_imputer <- entry$kind != "weights"
  class <- one_of(NULL, NULL, quote(g))
  settings <- c(random_settings(name, entry$kind), if (is_imputer) {
    list(unresolved = one_of("keep", "keep", "error"), applies = one_of(NULL, NULL, NULL, ~ g == 1))
  })
  if (!is.numeric(file$y)) settings$rules <- NULL
  has_design <- nrow(file) >= 8 && stats::runif(1) < 0.4
  x <- do.call(entry$run, quote = TRUE, c(settings, list(
    data = if (has_design) random_design(file) else file, weights = if (!has_design) ~w, class = class,
    target = if (is_imputer) one_of(quote(y), quote(y), quote(y + z)) else quote(y),
    auxiliaries = if (entry$takes == "one") quote(a) else one_of(quote(a), quote(a + b), quote(b), quote(a * b))
  )))
  if (is_imputer) check_imputed(x, file, class, entry$kind, settings)
  holds("weights are finite" = all(is.finite(x$weights)))
  if (stats::runif(1) < 0.1) holds("summaries hold no NaN" = !any(grepl("NaN", utils::capture.output(summary(x)))))
  check_variances(with_rest_imputed(x, settings$applies))
}

# A second imputer takes what the first has left.
with_rest_imputed <- function(x, applies) {
  has_holes <- inherits(x, "svyimpute_imputation") && glance(x)$files == 1 && anyNA(completed(x)$y)
  if (has_holes) hotdeck_impute(x, y ~ 1, applies = applies) else x
}

cube_case <- function() {
  frame <- random_file()
  n <- nrow(frame)
  frame$a <- random_numbers(n)
  frame$g <- sample.int(one_of(1, 2, n), n, TRUE)
  prob <- one_of(stats::runif(n), rep(0.5, n), sample(c(0, 1, 0.25, 0.75), n, TRUE), stats::runif(n)^8)
  rows <- sampled_rows(stratified_cube(frame, one_of(~ a | g, ~ a * b + w | g, ~ 1 | g), prob))
  excess <- rowsum(tabulate(rows, n) - prob, frame$g)
  holds(
    "sizes are exact" = max(abs(c(excess, sum(excess)))) < 1 - 1e-7,
    "certain units are kept" = all(prob[rows] > 0) && all(which(prob == 1) %in% rows)
  )
}

# A deterministic method, on the same file in another order and in other units.
invariance_case <- function() {
  n <- one_of(30, 60, 150)
  file <- data.frame(a = stats::rnorm(n), b = one_of(stats::runif(n), stats::rexp(n)), w = stats::runif(n, 1, 9))
  file$y <- replace(sin(file$a) + file$b + stats::rnorm(n), sample.int(n, n / 5), NA)
  order <- sample.int(n)
  unit <- function() 10^stats::runif(1, -9, 9)
  scale <- unit()
  other <- data.frame(a = file$a * unit(), b = file$b * unit(), w = file$w * unit(), y = file$y * scale)[order, ]
  entries <- file_entries()
  entry <- entries[[one_of(
    "am_impute", "regression_impute", "mean_impute", "ratio_impute", "knn_impute", "multiply_robust_impute",
    "response_weights"
  )]]
  run <- function(file) {
    auxiliaries <- if (entry$takes == "one") quote(b) else quote(a + b)
    found <- numbers_of(entry$run(file, auxiliaries = auxiliaries, weights = ~w))
    found / if (entry$kind == "weights") file$w else stats::sd(file$y, na.rm = TRUE)
  }
  holds("order and units do not matter" = max(abs(run(other) - run(file)[order])) < 1e-3)
}

# "passed", the name of a `refusal` with an error of ours, or what went wrong.
outcome_of <- function(code, refusal = function(error) "refused") {
  before <- options(svyimpute.check_bias = TRUE)
  on.exit(options(before))
  foreign <- function(warning) {
    if (!inherits(warning, "svyimpute_warning")) stop("warned: ", conditionMessage(warning), call. = FALSE)
    invokeRestart("muffleWarning")
  }
  is_refusal <- function(error) inherits(error, "svyimpute_error") && !inherits(error, "svyimpute_error_internal")
  tryCatch(
    {
      withCallingHandlers(suppressMessages(code), warning = foreign)
      "passed"
    },
    error = function(error) if (is_refusal(error)) refusal(error) else conditionMessage(error)
  )
}

property_case <- function(seed) {
  set.seed(seed)
  outcome_of(c(cube_case, invariance_case, treatment_case)[[sample.int(3, 1, prob = c(0.2, 0.1, 0.7))]]())
}
