chain_file <- function() {
  file <- transform(holey_file(60), responded = runif(60) < 0.75, w = 10)
  cbind(file, h = replace(file$g, 1:6, NA))
}

chain_totals <- c(`(Intercept)` = 600, gb = 250, gc = 150)

two_steps <- function(data, ...) {
  response_weights(data, responded ~ x1, ...) |>
    response_weights(responded ~ g, method = "raking", totals = chain_totals)
}

# The same by glm() and by hand.
by_hand <- function(file, weights) {
  fit <- suppressWarnings(glm(responded ~ x1, quasibinomial, file, weights = weights))
  adjusted <- weights * file$responded / unname(fitted(fit))
  adjusted * c(c(200, 250, 150) / rowsum(adjusted, file$g))[file$g]
}

test_that("a response model can be followed by raking, and the jackknife repeats both", {
  file <- chain_file()
  chain <- two_steps(file, ~w)
  expect_equal(weights(chain), by_hand(file, file$w), tolerance = 1e-6)
  total <- function(weights) sum(by_hand(file, weights) * file$truth)
  left_out <- vapply(1:60, function(row) total(replace(file$w * 60 / 59, row, 0)), numeric(1))
  expect_close(c(vcov(jackknife_variance(chain, ~truth))), 59 / 60 * sum((left_out - total(file$w))^2), 1e-5)
  expect_refusal(analytic_variance(chain, ~truth), "invalid_variance", "boot_variance")
  expect_output(print(chain), "logistic.*raking")
})

test_that("replicate weights are handed on with every reweighting repeated", {
  design <- survey::as.svrepdesign(survey::svydesign(~1, weights = ~w, data = chain_file()), mse = TRUE)
  for (x in list(response_weights(design, responded ~ g, method = "classes"), two_steps(design))) {
    expect_equal(
      standard_errors(survey::svytotal(~truth, as_svydesign(x))), standard_errors(jackknife_variance(x, ~truth))
    )
  }
  expect_lt(max(standard_errors(survey::svytotal(~g, as_svydesign(x)))), 1e-6)
  fractional <- suppressMessages(as_svydesign(fractional_impute(x, y ~ 1, m = 2)))
  expect_lt(max(standard_errors(survey::svytotal(~g, fractional))), 1e-6)
})

test_that("a reweighting after an imputer uses the completed file, and leaves the imputation as it was", {
  file <- chain_file()
  imputed <- knn_impute(file, h + y ~ x1, ~w, k = 3)
  totals <- stats::setNames(chain_totals, c("(Intercept)", "hb", "hc"))
  raked <- response_weights(imputed, responded ~ h, method = "raking", totals = totals)
  expect_equal(c(rowsum(weights(raked), completed(raked)$h)), c(200, 250, 150))
  expect_identical(completed(raked), completed(imputed))
  expect_identical(balance(raked), balance(imputed))
  expect_identical(summary(raked)$classes, summary(imputed)$classes)
  expect_output(print(raked), "kNN.*raking")
  estimate <- boot_variance(raked, ~ h + y, replicates = 20)
  expect_identical(standard_errors(estimate) > 1e-6, c(FALSE, FALSE, FALSE, TRUE))
  expect_equal(coef(estimate), coef(survey::svytotal(~ h + y, suppressMessages(as_svydesign(raked)))))
  expect_refusal(mixture_weights(imputed, y ~ x1), "formula", "imputed already")
})

test_that("a second phase of response need not be known for the first phase's nonrespondents", {
  file <- transform(chain_file(), again = ifelse(responded, runif(60) < 0.8, NA))
  chain <- response_weights(file, responded ~ 1, ~w) |> response_weights(again ~ 1)
  expect_equal(weights(chain), 600 / sum(file$again, na.rm = TRUE) * (file$again %in% TRUE))
})
