# With 4,000 replicates a standard error has a Monte Carlo error of about 1.2%.
expect_as_survey <- function(design, by = NULL) {
  imputed <- balanced_knn_impute(design, api00 ~ 1)
  for (statistic in c("total", "mean")) {
    estimator <- if (statistic == "total") survey::svytotal else survey::svymean
    theirs <- if (is.null(by)) estimator(~api00, design) else survey::svyby(~api00, by, design, estimator)
    ours <- seeded(boot_variance(imputed, statistic = statistic, by = by, replicates = 4000))
    expect_equal(coef(ours), coef(theirs))
    expect_close(survey::SE(ours), c(survey::SE(theirs)), 0.05)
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

test_that("replicate weights give exactly survey's variances", {
  for (type in c("JK1", "bootstrap")) {
    design <- survey::as.svrepdesign(api_cluster_design(), type = type)
    ours <- boot_variance(balanced_knn_impute(design, api00 ~ 1), ~ api00 + stype, "mean")
    expect_equal(vcov(ours), vcov(survey::svymean(~ api00 + stype, design)), ignore_attr = TRUE)
  }
})
