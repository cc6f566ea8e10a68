set.seed(1)
population <- data.frame(
  g = sample(c("a", "B", "c"), 900, TRUE), s = runif(900) < 0.5, o = cut(runif(900), 3, ordered_result = TRUE),
  "my x" = rnorm(900), check.names = FALSE
)
file <- cbind(population[1:150, ], r = TRUE, w = 6)
calibrated <- function(right, totals, data = file) {
  weights(response_weights(data, formula_of(quote(r), right[[2]]), ~w, "linear", totals = totals))
}

test_that("totals named as for survey give survey's weights", {
  design <- survey::svydesign(~1, weights = ~w, data = file)
  removals <- c(~ 0 + g, ~ 0 + g:s, ~ factor(s) - 1 + o)
  for (right in c(removals, ~ g * s, ~o, ~ g * `my x`, ~ g / `my x`, ~ s + I(`my x`^2))) {
    totals <- colSums(model.matrix(right, population))
    expected <- unname(weights(survey::calibrate(design, right, totals)))
    expect_equal(calibrated(right, rev(totals)), expected)
  }
  withr::local_options(contrasts = c("contr.sum", "contr.poly"))
  found <- calibrated(~g, colSums(model.matrix(~g, population)))
  expect_equal(c(rowsum(found, file$g)), as.vector(table(population$g)))
})

test_that("an ordered factor may also have a total for each level but the first", {
  counts <- table(population$o)
  totals <- c("(Intercept)" = 900, stats::setNames(c(counts[-1]), paste0("o", names(counts)[-1])))
  expect_equal(c(rowsum(calibrated(~o, totals), file$o)), as.vector(counts))
  expect_refusal(calibrated(~o, unname(totals)), "argument", "without names")
})

test_that("a category without a respondent is refused, wherever it stands", {
  totals <- colSums(model.matrix(~g, population))
  for (level in unique(population$g)) {
    expect_refusal(calibrated(~g, totals, file[file$g != level, ]), "no_solution", "cannot be met")
    unsampled <- transform(file, g = factor(g))[file$g != level, ]
    expect_refusal(calibrated(~g, totals, unsampled), "no_solution", "cannot be met")
  }
  crossed <- colSums(model.matrix(~ g * s, population))
  expect_refusal(calibrated(~ g * s, crossed, file[file$g != "c" | !file$s, ]), "no_solution", "gc:sTRUE")
  expect_equal(calibrated(~g, c(totals, gd = 0)), calibrated(~g, totals))
})

test_that("totals that the weights would not meet are reported", {
  file$double <- 2 * file$`my x`
  totals <- c("(Intercept)" = 900, "my x" = 10, double = 20)
  expect_equal(sum(calibrated(~ `my x` + double, totals, file) * file$double), 20)
  expect_refusal(calibrated(~ `my x` + double, replace(totals, 3, 50), file), "no_solution", "double")
  expect_warning(calibrated(~`my x`, totals), "double", class = "svyimpute_warning_unused_totals")
})
