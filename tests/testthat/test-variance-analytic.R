frameworks <- list(list(), list(approach = "two_phase"), list(model = "response"))

analyse <- function(x, framework, ...) {
  do.call(analytic_variance, c(list(x, ...), framework))
}

test_that("mean imputation and hot deck have their textbook variances and components", {
  sample <- seeded(holey_sample(holey_file(1000), 300))
  y <- na.omit(sample$variables$y)
  r <- length(y)
  for (framework in frameworks) {
    parts <- variance_components(analyse(mean_impute(sample, y ~ 1), framework, statistic = "mean"))
    expect_equal(parts$total, (1 / r - 1 / 1000) * var(y))
    expect_equal(parts$sampling, (1 / 300 - 1 / 1000) * var(y))
    expect_equal(parts$nonresponse, (1 / r - 1 / 300) * var(y))
    expect_equal(parts$naive, (1 / 300 - 1 / 1000) * (r - 1) / 299 * var(y))
    hotdeck <- analyse(hotdeck_impute(sample, y ~ 1), framework, statistic = "mean")
    expect_equal(c(vcov(hotdeck)), parts$total + (300 - r) / 300^2 * (r - 1) / r * var(y))
  }
})

test_that("ratio imputation has the variances of Shao and Steel and of Sarndal", {
  population <- transform(holey_file(5000), truth = 2 * w + sqrt(w) * rnorm(5000))
  sample <- seeded(holey_sample(population, 2000))
  file <- sample$variables
  own <- !is.na(file$y)
  ratio <- sum(file$y[own]) / sum(file$w[own])
  e <- ifelse(own, file$y - ratio * file$w, 0)
  gain <- sum(file$w) / sum(file$w[own])
  correction <- sum(own) / (sum(own) - 1)
  first <- (1 / 2000 - 1 / 5000) * var(ratio * file$w + sqrt(correction * 1999 / 2000) * gain * e)
  second <- correction * sum(gain * (gain - 1) * e^2) / 2000 / 5000
  imputed <- ratio_impute(sample, y ~ w)
  expect_equal(c(vcov(analytic_variance(imputed, NULL, "mean", model = "response"))), first + second)
  unseen <- sum(e^2) / sum(file$w[own]) * sum(file$w[!own]) / 2000
  sarndal <- (1 / 2000 - 1 / 5000) * (var(completed(imputed)$y) + unseen) + gain * unseen / 2000
  expect_close(c(vcov(analytic_variance(imputed, NULL, "mean", approach = "two_phase"))), sarndal, 0.01)
})

test_that("with nothing missing the variance is survey's, on any design", {
  two_stage <- survey::svydesign(ids = ~ dnum + snum, fpc = ~ fpc1 + fpc2, data = api_data("apiclus2"))
  designs <- list(
    two_stage, subset(api_cluster_design(), ell > 10), survey::as.svrepdesign(api_cluster_design()),
    survey::calibrate(api_cluster_design(), ~api99, c(6194, 3914069))
  )
  for (design in designs) {
    for (framework in frameworks) {
      ours <- analyse(knn_impute(design, api00 ~ meals), framework, ~ api00 + awards)
      expect_equal(vcov(ours), vcov(survey::svytotal(~ api00 + awards, design)), ignore_attr = TRUE)
    }
  }
  ours <- analytic_variance(mean_impute(two_stage, api00 ~ 1), statistic = "mean", by = ~stype)
  theirs <- survey::svyby(~api00, ~stype, two_stage, survey::svymean, covmat = TRUE)
  expect_equal(vcov(ours), vcov(theirs), ignore_attr = TRUE)
})

test_that("every linear method agrees with its bootstrap, by domain", {
  design <- seeded(holey_sample(transform(holey_file(1500), last = replace(truth + rnorm(1500), 1:700, NA)), 700))
  imputations <- list(
    am_impute(design, y ~ x1 + x2, residuals = "balanced"), regression_impute(design, y ~ x2, residuals = "random"),
    multiply_robust_impute(design, y ~ 1, outcome = list(~x1, ~x2), response = ~x1),
    hotdeck_impute(design, y ~ 1, selection = "balanced"), knn_impute(design, y ~ x2, k = 3),
    pmm_impute(design, y ~ x2 + w), balanced_knn_impute(design, y ~ x2), fractional_impute(design, y ~ 1),
    ratio_impute(design, y ~ last, unresolved = "keep") |> knn_impute(y ~ x2),
    am_impute(update(design, y = as.double(y > 11)), y ~ x2, residuals = "random", basis_size = 4)
  )
  for (imputed in imputations) {
    expected <- standard_errors(boot_variance(imputed, by = ~g, statistic = "mean", replicates = 1500))
    for (framework in frameworks) {
      estimate <- analyse(imputed, framework, by = ~g, statistic = "mean")
      expect_close(standard_errors(estimate), expected, 0.12)
      parts <- variance_components(estimate)
      expect_equal(parts$sampling + parts$nonresponse + parts$mixed + parts$imputation, parts$total)
    }
  }
})

test_that("unit and item nonresponse each get their component", {
  design <- seeded(holey_sample(holey_file(4000), 1000))
  design$variables$responded <- runif(1000) < 0.6
  imputed <- mean_impute(response_weights(design, responded ~ 1), y ~ 1)
  y <- with(design$variables, na.omit(y[responded]))
  sizes <- c(4000, 1000, sum(design$variables$responded), length(y))
  for (framework in frameworks) {
    parts <- variance_components(analyse(imputed, framework, statistic = "mean"))
    expect_close(unlist(parts[c("sampling", "unit_nonresponse", "item_nonresponse")]), diff(1 / sizes) * var(y), 0.02)
  }
  expect_draws(plot(parts))
  expect_draws(plot(variance_components(boot_variance(imputed, by = ~g, replicates = 9))))
})

test_that("a combination without a valid estimator is refused, naming one", {
  imputed <- regression_impute(holey_file(), y ~ x1, residuals = "random")
  expect_refusal(analytic_variance(imputed, statistic = "quantile"), "invalid_variance", "boot_variance")
  expect_refusal(analytic_variance(imputed, ~ log(y)), "invalid_variance", "boot_variance")
  expect_refusal(analytic_variance(imputed, response_cluster = ~g), "argument")
  withr::local_options(rlib_message_verbosity = "verbose")
  expect_message(as_svydesign(imputed), class = "svyimpute_message_naive")
})

test_that("auxiliary values have no variance under a response model", {
  imputed <- ignoring_signs(auxiliary_impute(holey_file(), y ~ x1))
  expect_refusal(analytic_variance(imputed, model = "response"), "invalid_variance", "imputation")
})

test_that("a respondent that decides its own fit counts with its residual times h / (1 - h)", {
  file <- seeded(data.frame(x = c(runif(40), 9, 24, runif(9)), size = 51))
  file$y <- replace(seeded(file$x + rnorm(51, sd = 0.2 + file$x / 5), 2), 42:51, NA)
  fit <- lm(y ~ x, file)
  leverage <- hatvalues(fit)
  residuals <- residuals(fit) * pmax(1, leverage / (1 - leverage)) * sqrt(41 / 39)
  implied <- model.matrix(fit) %*% solve(crossprod(model.matrix(fit)), c(10, sum(file$x[42:51])))
  # In a census and under the response model, only the respondents' residuals count.
  census <- regression_impute(survey::svydesign(~1, fpc = ~size, data = file), y ~ x)
  expected <- sum(pmax(0, implied) / (1 + pmax(0, implied)) * ((1 + implied) * residuals)^2)
  expect_gt(max(leverage), 0.9)
  expect_equal(vcov(analytic_variance(census, model = "response"))[1], expected)
})

test_that("the variance shows the error of a smooth that is extrapolated to the largest unit", {
  skip_if_not_installed("sampling")
  towns <- get(utils::data("swissmunicipalities", package = "sampling", envir = environment()))
  towns <- transform(towns[order(-towns$POPTOT)[1:200], c("POPTOT", "Pop65P")], size = 200)
  covers <- seeded(replicate(60, {
    holey <- transform(towns, Pop65P = replace(Pop65P, c(TRUE, runif(199) < 0.3), NA))
    imputed <- suppressWarnings(am_impute(survey::svydesign(~1, fpc = ~size, data = holey), Pop65P ~ POPTOT))
    prod(confint(analytic_variance(imputed)) - sum(towns$Pop65P)) < 0
  }))
  # The largest is always missing here, which is the worst case. With plain residuals no interval covers.
  expect_gt(mean(covers), 0.5)
})

test_that("a donor's own residual counts whichever pattern of holes it serves", {
  file <- seeded(data.frame(x = rnorm(4000), y = rnorm(4000), z = rnorm(4000), size = 4000))
  file$y[1:1200] <- NA
  file$z[121:1200] <- NA
  imputed <- knn_impute(suppressWarnings(survey::svydesign(~1, fpc = ~size, data = file)), y + z ~ x)
  variances <- lapply(frameworks, function(framework) c(vcov(analyse(imputed, framework, ~y))))
  expect_equal(variances[[3]], variances[[1]], tolerance = 0.01)
})
