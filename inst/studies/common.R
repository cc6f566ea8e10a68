# Shared by the studies, which run.R runs.

library(svyimpute)

runs_asked <- function(default) {
  as.integer(getOption("study.runs", default))
}

# Prints a table, unless other sections are asked for. Its seed does not depend on which are.
section <- function(name, title, rows) {
  asked <- getOption("study.sections")
  if (length(asked) > 0 && !name %in% asked) {
    return(invisible())
  }
  set.seed(sum(utf8ToInt(name) * seq_len(nchar(name))))
  table <- if (is.data.frame(rows)) rows else do.call(rbind, rows)
  table[] <- lapply(table, function(column) if (is.double(column)) signif(column, 4) else column)
  cat("\n", title, "\n", sep = "")
  print(table, digits = 3, row.names = FALSE)
  folder <- getOption("study.out")
  if (!is.null(folder)) {
    dir.create(folder, showWarnings = FALSE, recursive = TRUE)
    path <- file.path(folder, paste0(getOption("study.name"), "-", name, ".csv"))
    utils::write.csv(table, path, row.names = FALSE, na = "")
  }
}

# The measures of a simulation. Its `failed` column tells of failures.
measures <- function(..., imputations = 1) {
  study <- suppressWarnings(simulate_survey(..., imputations = imputations), classes = "svyimpute_warning_failed_runs")
  as.data.frame(study)
}

bootstrap <- function(replicates, method = "auto") {
  function(x, ...) boot_variance(x, ..., replicates = replicates, method = method)
}

# Logistic response probabilities that rise with `score` at its own scale and average `rate`.
response_model <- function(score, rate) {
  respond_mar(~score, rate, strength = stats::sd(score))(data.frame(score = score))
}

# The five populations of Hasler and Craiu as y1 to y5, with their 16 strata and 75% response. The
# paper does not give the slope of its response model.
hasler_craiu_population <- function(size = 10000) {
  gamma <- stats::rgamma(size, 3, scale = 1 / 6)
  x1 <- stats::runif(size)
  x2 <- stats::runif(size)
  x3 <- stats::runif(size)
  x4 <- (gamma - min(gamma)) / diff(range(gamma))
  means <- cbind(
    y1 = 1 + 5 * x1 + x2 + x3 + x4,
    y2 = 2 + cos(pi * x1 + pi) + sin(4 * pi * x2) + exp(-(x3 - 0.5)^2) + (x4 - 0.5)^2,
    y3 = 1 + cos(2 * pi * x1) + x1 * x2 + x3^2 * x4,
    y4 = 2 + cos(pi * (x1 + x2)) * sin(pi * (x3 + x4)),
    y5 = 1
  )
  halve <- function(stratum, x) 2 * stratum + (x > stats::ave(x, stratum, FUN = stats::median))
  data.frame(
    x1, x2, x3, x4, means + stats::rnorm(size, sd = 0.1),
    stratum = Reduce(halve, list(x1, x2, x3, x4), numeric(size)), response = response_model(2 * x1, 0.75)
  )
}

dataset <- function(name, package, file = name) {
  store <- new.env()
  utils::data(list = file, package = package, envir = store)
  store[[name]]
}
