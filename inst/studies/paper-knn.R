# Tables 3.1 to 3.3 of Hasler (2015): donor methods in a census of MU284.

towns <- dataset("MU284", "sampling")
cases <- list(
  list(formula = RMT85 ~ P85 + P75 + CS82, response = stats::plogis(0.106 * towns$P85 - 1)),
  list(formula = RMT85 ~ CS82, response = stats::plogis(0.229 * towns$CS82 - 1))
)

donor_methods <- function(formula) {
  list(
    NNI = function(d) knn_impute(d, formula),
    PMM = function(d) pmm_impute(d, formula, k = 1),
    SRS = function(d) hotdeck_impute(d, RMT85 ~ 1),
    SRSWOR = function(d) hotdeck_impute(d, RMT85 ~ 1, selection = "without_replacement"),
    kNNI = function(d) knn_impute(d, formula, k = 20),
    bkNNI = function(d) balanced_knn_impute(d, formula, k = 20)
  )
}

# Every weight is one.
parameters <- function(data, weights) {
  y <- data$RMT85
  c(total = sum(y), stats::setNames(stats::quantile(y, c(0.1, 0.9)), c("p10", "p90")), variance = stats::var(y))
}

comparison <- function(case) {
  found <- measures(
    towns, ~RMT85, sample_census(), case$response, donor_methods(case$formula),
    statistic = parameters, runs = runs_asked(2000), imputations = 2
  )
  found <- found[order(match(found$variable, found$variable)), ]
  data.frame(
    parameter = found$variable, method = found$method, rb = found$relative_bias, rrmse = found$rrmse,
    rriv = sqrt(found$imputation_variance) / found$truth
  )
}
section("3.1", "Table 3.1: Case 1", comparison(cases[[1]]))
section("3.2", "Table 3.2: Case 2", comparison(cases[[2]]))

section("3.3", "Table 3.3: the imputation variance of the total", lapply(1:2, function(number) {
  found <- runs(simulate_survey(
    towns, ~RMT85, sample_census(), cases[[number]]$response, donor_methods(cases[[number]]$formula)["bkNNI"],
    variance = analytic_variance, runs = runs_asked(100), imputations = 100
  ))
  means <- colMeans(found[c("reported_imputation_variance", "imputation_variance")])
  data.frame(case = number, reported = means[[1]], simulated = means[[2]], ratio = means[[1]] / means[[2]])
}))
