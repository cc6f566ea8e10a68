# How often the checks warn where the imputation model holds, for the whole population and for fifty domains.

source(file.path(folder, "cells.R"), local = TRUE)
runs <- runs_asked(400)
size <- 1500

# The targets depend on the auxiliary alone, and response does too.
targets <- list(
  normal = function(x, cluster) x + stats::rnorm(size),
  skewed = function(x, cluster) x + stats::rlnorm(size, 1),
  rare = function(x, cluster) as.numeric(stats::runif(size) < stats::plogis(x / 2 - 3)),
  clustered = function(x, cluster) x + stats::rnorm(100)[cluster] + stats::rnorm(size),
  business = function(x, cluster) x + sqrt(x) * stats::rnorm(size, sd = 0.3)
)

draw <- function(kind) {
  score <- stats::rnorm(size)
  cluster <- if (kind == "clustered") rep(1:100, each = size / 100) else seq_len(size)
  data <- data.frame(
    x = if (kind == "business") exp(score) else score, z = stats::runif(size), cluster, domain = cluster %% 50,
    weight = stats::rlnorm(size, 3, 0.6)
  )
  data$y <- replace(targets[[kind]](data$x, cluster), stats::runif(size) < stats::plogis(-0.8 - 0.6 * score), NA)
  survey::svydesign(ids = ~cluster, weights = ~weight, data = data)
}

methods <- list(
  regression = method(function(d) regression_impute(d, y ~ x + z)),
  `nearest neighbour` = method(function(d) knn_impute(d, y ~ x)),
  matching = method(function(d) pmm_impute(d, y ~ x + z)),
  chain = stored_bootstrap(function(d) chained_impute(d, y ~ x + z), replicates = 10)
)
questions <- c(question("one_domain", statistic = "mean"), question("fifty_domains", statistic = "mean", by = ~domain))

alarms <- function(kind) {
  warned <- seeded_runs(runs, function() {
    design <- draw(kind)
    t(vapply(methods, function(method) {
      x <- suppressWarnings(method$treat(design))
      vapply(questions, function(own) length(answer(x, own, method$variance)$warnings) > 0, logical(1))
    }, logical(2)))
  })
  data.frame(target = kind, method = names(methods), runs, round(100 * Reduce(`+`, warned) / runs, 1), row.names = NULL)
}

section("model", "Calls that warn although the model holds, in per cent", lapply(names(targets), alarms))
