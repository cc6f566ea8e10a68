test_that("with nothing missing, totals have survey's variance", {
  stratified <- survey::svydesign(ids = ~1, strata = ~stype, fpc = ~fpc, data = api_data("apistrat"))
  designs <- list(
    stratified, subset(stratified, ell > 10), api_cluster_design(),
    survey::svydesign(ids = ~ dnum + snum, fpc = ~ fpc1 + fpc2, data = api_data("apiclus2"))
  )
  for (design in designs) {
    ours <- jackknife_variance(mean_impute(design, api00 ~ 1))
    expect_equal(vcov(ours), vcov(survey::svytotal(~api00, design)), ignore_attr = TRUE)
  }
  theirs <- survey::svymean(~api00, survey::as.svrepdesign(api_cluster_design(), mse = TRUE))
  ours <- jackknife_variance(mean_impute(api_cluster_design(), api00 ~ 1), statistic = "mean")
  expect_equal(standard_errors(ours), standard_errors(theirs))
})

test_that("it is Rao and Shao's adjustment, exactly for a ratio and on average for a hot deck", {
  file <- holey_file(60)
  holes <- is.na(file$y)
  adjusted <- function(imputed, expected) {
    y <- completed(imputed)$y
    totals <- vapply(1:60, function(out) {
      w <- replace(file$w * 60 / 59, out, 0)
      sum(w * (y + holes * (expected(w) - expected(file$w))))
    }, numeric(1))
    59 / 60 * sum((totals - sum(file$w * y))^2)
  }
  ratio <- function(w) file$x2 * sum((w * file$y)[!holes]) / sum((w * file$x2)[!holes])
  imputed <- ratio_impute(file, y ~ x2, ~w)
  expect_equal(c(vcov(jackknife_variance(imputed))), adjusted(imputed, ratio))
  file$w <- 1
  draws <- replicate(300, adjusted(hotdeck_impute(file, y ~ 1), function(w) weighted.mean(file$y[!holes], w[!holes])))
  expect_close(c(vcov(jackknife_variance(hotdeck_impute(file, y ~ 1)))), mean(draws), 0.06)
})

test_that("groups keep the variance on average and lower the degrees of freedom", {
  imputed <- mean_impute(holey_file(103), y ~ 1, ~w)
  grouped <- replicate(200, c(vcov(jackknife_variance(imputed, groups = 10))))
  expect_close(mean(grouped), c(vcov(jackknife_variance(imputed))), 0.12)
  expect_output(print(jackknife_variance(imputed, groups = 10)), "9 df.*groups")
  bootstrap <- survey::as.svrepdesign(api_cluster_design(), "bootstrap")
  expect_refusal(jackknife_variance(mean_impute(bootstrap, avg.ed ~ 1)), "invalid_variance")
})

test_that("groups keep the variance where the corrections differ within a stratum", {
  file <- holey_file(60)
  file$prob <- seq(0.1, 0.95, length.out = 60)
  file$whole <- file$x1 * file$prob^3
  design <- survey::svydesign(ids = ~1, fpc = ~prob, pps = "brewer", data = file)
  imputed <- mean_impute(design, whole ~ 1)
  grouped <- replicate(300, c(vcov(jackknife_variance(imputed, groups = 10))))
  expect_close(mean(grouped), c(vcov(survey::svytotal(~whole, design))), 0.1)
  expect_equal(c(vcov(jackknife_variance(imputed, groups = 60))), c(vcov(survey::svytotal(~whole, design))))
})

test_that("an additive model is refitted as mgcv refits it with the same smoothing parameter", {
  skip_if_not_installed("mgcv")
  file <- transform(holey_file(50), x1 = exp(x1))
  holes <- is.na(file$y)
  smoothing <- mgcv::gam(y ~ s(x1), data = file)$sp
  total <- function(kept) {
    fit <- mgcv::gam(y ~ s(x1), data = cbind(file, kept), weights = kept, sp = smoothing)
    sum(kept * ifelse(holes, predict(fit, file), file$y)) / mean(kept)
  }
  totals <- vapply(1:50, function(out) total(replace(rep(1, 50), out, 0)), numeric(1))
  expected <- 49 / 50 * sum((totals - total(rep(1, 50)))^2)
  expect_close(c(vcov(jackknife_variance(am_impute(file, y ~ x1)))), expected, 1e-3)
})
