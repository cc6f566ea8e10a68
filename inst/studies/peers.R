# Balanced samples beside those of sampling, and additive models beside mgcv and missForest.

repeated <- function(times, run) {
  t(replicate(times, run()))
}

towns <- dataset("MU284", "sampling")
towns$equal <- stats::ave(towns$REG, towns$REG, FUN = function(region) 5 / length(region))
towns$unequal <- stats::ave(towns$P75, towns$REG, FUN = function(size) {
  sampling::inclusionprobabilities(size, 8)
})
towns$fractional <- sampling::inclusionprobabilities(towns$P75, 50)
auxiliaries <- as.matrix(towns[c("P75", "CS82", "SS82", "ME84")])

section("cube", "MU284 by region: root mean square error of the auxiliary totals, in %", lapply(
  c("equal", "unequal", "fractional"),
  function(design) {
    prob <- towns[[design]]
    ours <- repeated(runs_asked(5000), function() {
      drawn <- stratified_cube(towns, ~ P75 + CS82 + SS82 + ME84 | REG, prob)
      seq_along(prob) %in% sampled_rows(drawn)
    })
    theirs <- repeated(runs_asked(500), function() {
      round(sampling::balancedstratification(auxiliaries, towns$REG, prob, comment = FALSE))
    })
    t(vapply(list(ours, theirs), function(samples) {
      errors <- sweep(samples %*% (auxiliaries / prob), 2, colSums(auxiliaries), "/") - 1
      z <- (colMeans(samples) - prob) / sqrt(prob * (1 - prob) / nrow(samples))
      size_error <- max(abs(rowsum(t(samples) - prob, towns$REG)))
      c(100 * sqrt(colMeans(errors^2)), sd_of_z = stats::sd(z[prob < 1]), size_error = size_error)
    }, numeric(6))) |>
      data.frame(design = design, package = c("svyimpute", "sampling"))
  }
))

set.seed(2016)
population <- hasler_craiu_population()
named <- function(data, target, auxiliaries) {
  stats::na.omit(stats::setNames(data[c(target, auxiliaries)], c("y", auxiliaries)))
}
files <- c(
  lapply(stats::setNames(nm = paste0("y", 1:5)), named, data = population, paste0("x", 1:4)),
  list(
    MU284 = named(dataset("MU284", "sampling"), "RMT85", c("P85", "REV84", "CS82")),
    schools = named(dataset("apipop", "survey", "api"), "api00", c("ell", "enroll", "mobility", "emer")),
    swiss = named(dataset("swissmunicipalities", "sampling"), "Airbat", c("POPTOT", "HApoly", "Airind")),
    belgian = named(dataset("belgianmunicipalities", "sampling"), "Totaltaxation", c("Tot04", "medianincome"))
  )
)

with_holes <- function(file, size) {
  sample <- file[sample.int(nrow(file), min(size, nrow(file))), ]
  list(truth = sample$y, data = replace(sample, "y", list(replace(sample$y, stats::runif(nrow(sample)) > 0.75, NA))))
}

against_mgcv <- function(file, weighted) {
  data <- with_holes(file, 2000)$data
  smooths <- stats::reformulate(sprintf("s(%s)", names(file)[-1]), "y")
  data$w <- if (weighted) stats::rlnorm(nrow(data), 3, 0.6) else 1
  theirs <- mgcv::gam(smooths, data = data, weights = data$w)
  ours <- am_impute(data, y ~ ., ~w)
  holes <- is.na(data$y)
  gap <- abs(completed(ours)$y[holes] - stats::predict(theirs, data[holes, ]))
  c(max(gap) / stats::sd(data$y, na.rm = TRUE), summary(ours)$classes$gcv / theirs$gcv.ubre)
}

section("mgcv", "Largest gap to mgcv in % of sd(y); fits beyond 1%, and those of them with a higher GCV", lapply(
  names(files),
  function(name) {
    do.call(rbind, lapply(c(FALSE, TRUE), function(weighted) {
      results <- repeated(runs_asked(20), function() against_mgcv(files[[name]], weighted))
      far <- results[, 1] > 0.01
      data.frame(
        data = name, weighted = weighted, median_gap = 100 * stats::median(results[, 1]),
        beyond = sum(far), worse = sum(far & results[, 2] > 1), highest_gcv_ratio = max(results[, 2])
      )
    }))
  }
))

if (requireNamespace("missForest", quietly = TRUE)) {
  section("forest", "Root mean square prediction error over sd(y), n = 500", lapply(names(files), function(name) {
    errors <- repeated(runs_asked(10), function() {
      sample <- with_holes(files[[name]], 500)
      imputed <- cbind(
        am_impute = completed(am_impute(sample$data, y ~ .))$y,
        missForest = suppressWarnings(missForest::missForest(sample$data))$ximp$y
      )
      sqrt(colMeans((imputed - sample$truth)[is.na(sample$data$y), ]^2)) / stats::sd(sample$truth)
    })
    data.frame(data = name, t(apply(errors, 2, stats::median)))
  }))
}
