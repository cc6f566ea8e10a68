# Large enough for the search to be narrowed to pools.
ruled_file <- function(rows = 4000) {
  file <- data.frame(x = rnorm(rows), z = rnorm(rows), band = sample(-2:2, rows, TRUE))
  file$y <- round(2 * file$x + rnorm(rows), 2)
  file$v <- file$y + rnorm(rows)
  file$day <- as.Date("2020-01-01") + round(20 * file$y)
  file$start <- as.Date("2020-01-01") + round(20 * file$z) + 50
  file$z[1:40] <- NA
  file[runif(rows) < 0.3, c("y", "v", "day")] <- NA
  file
}

# For each recipient, the three nearest in `x` of the respondents that pass, found by trying them all.
nearest_passing <- function(file, targets, rule) {
  respondents <- which(!is.na(file$y))
  lapply(which(is.na(file$y)), function(row) {
    records <- c(lapply(file[targets], `[`, respondents), lapply(file[setdiff(names(file), targets)], `[`, row))
    passing <- respondents[!eval(rule[[2]], records) %in% FALSE]
    sort(head(passing[order(abs(file$x[passing] - file$x[row]))], 3))
  })
}

test_that("rules that most donors break leave the nearest of those that pass", {
  set.seed(1)
  file <- ruled_file()
  cases <- list(
    y = ~ y > 3, y = ~ y >= band & y < band + 0.4, y = ~ y >= z + 3, y = ~ abs(y - z) <= 0.01, y = ~ y / z > 5,
    y = ~ band == 0 | y < z - 3, y = ~ abs(y - z) > 4, y = ~ y == round(z, 2), y = ~ y > z + 3 & y^2 < 30,
    "y + v" = ~ y > z + 2 & v < y - 1, "y + v" = ~ y + v > z + 7, day = ~ day >= start
  )
  for (index in seq_along(cases)) {
    formula <- as.formula(paste(names(cases)[index], "~ x"))
    imputed <- suppressWarnings(knn_impute(file, formula, k = 3, rules = cases[[index]], unresolved = "keep"))
    cells <- donor_probabilities(imputed)
    found <- lapply(split(cells$donor, factor(cells$recipient, which(is.na(file$y)))), sort)
    expect_equal(unname(found), nearest_passing(file, all.vars(formula[[2]]), cases[[index]]))
  }
})

test_that("bounds narrow the pools, and other rules do not", {
  set.seed(2)
  file <- ruled_file()
  sizes <- NULL
  original <- svyimpute:::bounded_pools
  recording <- function(...) {
    pools <- original(...)
    sizes <<- vapply(pools, `[[`, numeric(1), "size")
    pools
  }
  utils::assignInNamespace("bounded_pools", recording, "svyimpute")
  withr::defer(utils::assignInNamespace("bounded_pools", original, "svyimpute"))
  knn_impute(file, y ~ x, k = 3, rules = ~ abs(y - z) < 0.3)
  expect_lt(max(sizes), sum(!is.na(file$y)) / 3)
  knn_impute(file, y ~ x, k = 3, rules = ~ (y - z)^2 < 0.09)
  expect_equal(sizes, sum(!is.na(file$y)))
})
