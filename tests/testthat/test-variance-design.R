# With 4,000 replicates a standard error has a Monte Carlo error of about 1.2%.
expect_as_survey <- function(design, by = NULL) {
  imputed <- balanced_knn_impute(design, api00 ~ 1)
  for (statistic in c("total", "mean")) {
    estimator <- if (statistic == "total") survey::svytotal else survey::svymean
    theirs <- if (is.null(by)) estimator(~api00, design) else survey::svyby(~api00, by, design, estimator)
    ours <- seeded(boot_variance(imputed, statistic = statistic, by = by, replicates = 4000))
    expect_equal(coef(ours), coef(theirs))
    expect_close(survey::SE(ours), c(survey::SE(theirs)), 0.05)
    expect_close(survey::SE(analytic_variance(imputed, NULL, statistic, by)), c(survey::SE(theirs)), 1e-9)
  }
}

stratified_design <- function(data = api_data("apistrat")) {
  survey::svydesign(ids = ~1, strata = ~stype, fpc = ~fpc, data = data)
}

test_that("with nothing missing, standard errors are survey's", {
  expect_as_survey(api_cluster_design(), ~stype)
  expect_as_survey(stratified_design(), ~ awards + sch.wide)
  expect_as_survey(subset(stratified_design(), meals > 60))
  expect_as_survey(survey::svydesign(ids = ~1, weights = ~pw, data = api_data("apistrat")))
})

test_that("later stages and unequal fractions count", {
  schools <- transform(api_data("apiclus2"), fpc1 = 44)
  expect_as_survey(survey::svydesign(ids = ~ dnum + snum, fpc = ~ fpc1 + fpc2, data = schools))
  schools <- transform(api_data("apisrs"), p = enroll / max(enroll) * 0.95)
  expect_as_survey(survey::svydesign(ids = ~1, fpc = ~p, pps = "brewer", data = schools))
})

test_that("take-all strata add no sampling variance", {
  schools <- transform(api_data("apistrat"), fpc = ifelse(stype == "H", 50, fpc))
  estimate <- boot_variance(balanced_knn_impute(stratified_design(schools), api00 ~ 1), by = ~stype)
  expect_identical(standard_errors(estimate) > 0, c(TRUE, FALSE, TRUE))
})

test_that("a lonely unit follows survey.lonely.psu", {
  schools <- api_data("apistrat")
  design <- stratified_design(schools[schools$stype != "H" | !duplicated(schools$stype), ])
  expect_refusal(boot_variance(balanced_knn_impute(design, api00 ~ 1)), "lonely_psu", "H")
  for (rule in c("remove", "certainty", "average", "adjust")) {
    withr::with_options(list(survey.lonely.psu = rule), expect_as_survey(design))
  }
})

test_that("the papers' procedures give survey's variance, or say why they do not apply", {
  design <- stratified_design(transform(api_data("apistrat"), fpc = ifelse(stype == "E", 140, 250)))
  expected <- standard_errors(survey::svytotal(~api00, design))
  for (method in c("pseudo_population", "mirror_match")) {
    estimate <- seeded(boot_variance(am_impute(design, api00 ~ 1), method = method, replicates = 4000))
    expect_close(standard_errors(estimate), expected, 0.05)
    expect_warning(
      boot_variance(am_impute(design, target ~ 1), method = method, replicates = 5),
      class = "svyimpute_warning_nonresponse_share"
    )
  }
  plain <- am_impute(holey_file(), y ~ x1)
  expect_refusal(boot_variance(plain, method = "pseudo_population"), "invalid_variance", "fpc")
  expect_refusal(boot_variance(plain, method = "replicate_weights"), "invalid_variance")
})

test_that("a Poisson sample has survey's variance however its weights were declared", {
  file <- transform(holey_file(), p = 1 / w, pair = rep(1:150, each = 2))
  poisson <- survey::poisson_sampling(file$p)
  for (design in list(
    survey::svydesign(ids = ~1, probs = ~p, pps = poisson, data = file),
    survey::svydesign(ids = ~1, weights = ~w, pps = poisson, data = file)
  )) {
    ours <- seeded(boot_variance(mean_impute(design, truth ~ 1), replicates = 4000))
    expect_close(standard_errors(ours), standard_errors(survey::svytotal(~truth, design)), 0.05)
  }
  pairs <- survey::poisson_sampling(rep(0.5, 150))
  clustered <- survey::svydesign(ids = ~pair, probs = ~ I(0.5 + 0 * p), pps = pairs, data = file)
  expect_refusal(boot_variance(mean_impute(clustered, y ~ 1)), "design")
})

test_that("random designs give survey's variances, or a refusal if they are rare", {
  outcomes <- unlist(lapply(1:60, design_case))
  expect_identical(unique(outcomes[outcomes != "passed" & !startsWith(outcomes, "refused")]), character())
  expect_gt(mean(outcomes == "passed"), 0.9)
})

test_that("identifiers are numbered as they appear, whether sorted or not", {
  for (ids in list(c(2, 2, 5, 7, 7), c(3L, 8L, 9L), rep(4, 3), c(5, 1, 5), c("b", "a", "b"), c(1, NA, 2), 6)) {
    expect_identical(appearance_codes(ids), match(ids, unique(ids)))
  }
})
