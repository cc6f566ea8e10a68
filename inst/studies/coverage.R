# Bias, coverage and warnings in samples from four real populations, taken as they are. Some cells are traps, in which a
# method does not suit the data, and the cell after a trap follows the advice of its warning.
#
# The people are from NHANES; give the path of NHANESraw.rda, from the package NHANES, as nhanes=<path>. The wages need
# the package AER, and the municipalities the package sampling.

source(file.path(folder, "cells.R"), local = TRUE)
source(file.path(folder, "nhanes.R"), local = TRUE)
runs <- runs_asked(1000)
nhanes_path <- setting("nhanes")

as_population <- function(data) {
  data <- droplevels(stats::na.omit(data))
  cbind(data, one = 1, row.names = NULL)
}

# Each of the `items` goes missing by itself, with chances that rise with `score` and average `rate`.
with_holes <- function(data, items, score, rate = 0.3) {
  chances <- response_model(score, rate)
  for (item in items) data[[item]][stats::runif(nrow(data)) < chances] <- NA
  data
}

# A stratified simple random sample of so many from each stratum, in the order of their levels.
stratified <- function(population, strata, sizes) {
  rows <- split(seq_len(nrow(population)), strata)
  drawn <- population[unlist(Map(function(own, size) own[sample.int(length(own), size)], rows, sizes)), ]
  drawn$stratum <- rep(seq_along(sizes), sizes)
  drawn$size <- rep(lengths(rows), sizes)
  survey::svydesign(ids = ~1, strata = ~stratum, fpc = ~size, data = drawn)
}

# A simple random sample of whole clusters.
clustered <- function(population, clusters, count) {
  population$cluster <- clusters
  population$size <- length(unique(clusters))
  drawn <- population[clusters %in% sample(unique(clusters), count), ]
  survey::svydesign(ids = ~cluster, fpc = ~size, data = drawn)
}

calibrated <- function(design, population, formula) {
  survey::calibrate(design, formula, colSums(stats::model.matrix(formula, population)))
}

# People --------------------------------------------------------------------------------------------

people <- function() {
  items <- c("Education", "Poverty", "HomeRooms", "Weight", "Height", "BMI", "BPSysAve", "Diabetes")
  as_population(nhanes_adults(nhanes_path)[c(nhanes_auxiliaries, items)])
}

oversampled <- function(population) {
  formula <- Poverty ~ Age + Gender + Education
  mean <- question("mean income ratio", ~Poverty, "mean")
  poor <- question("share below the poverty line", ~Poverty, "cdf", at = 1)
  list(
    population = population, draw = function() stratified(population, population$Poverty < 1.3, c(360, 640)),
    holes = function(data) with_holes(data, "Poverty", data$Age / 40),
    methods = list(
      `balanced kNN` = method(function(d) balanced_knn_impute(d, formula), mean),
      `balanced kNN, weighted` = method(function(d) balanced_knn_impute(d, formula, weighted = TRUE), mean),
      `nearest neighbour` = method(function(d) knn_impute(d, formula), mean),
      `nearest neighbour, weighted` = method(function(d) knn_impute(d, formula, weighted = TRUE), mean, poor),
      kernel = method(function(d) kernel_impute(d, formula, m = 5), mean),
      `kernel, weighted` = method(function(d) kernel_impute(d, formula, m = 5, weighted = TRUE), mean),
      matching = method(function(d) pmm_impute(d, formula), mean, poor),
      regression = method(function(d) regression_impute(d, formula), mean)
    )
  )
}

health <- function(population) {
  obese <- question("share with a BMI of 30 or more", ~ I(BMI >= 30), "mean", named = "I(BMI >= 30)TRUE")
  gap <- question("income gap, White less Mexican", ~Poverty, "mean", ~Race1, contrast = c(White = 1, Mexican = -1))
  list(
    population = population, draw = function() stratified(population, population$Race1, rep(240, 5)),
    holes = function(data) with_holes(data, c("BMI", "Poverty"), data$Age / 40),
    methods = list(
      `regression predictions` = method(
        function(d) regression_impute(d, BMI ~ Age + Race1), obese,
        variance = bootstrap(20)
      ),
      matching = method(function(d) pmm_impute(d, BMI ~ Age + Race1), obese, variance = bootstrap(40)),
      `regression without race` = method(function(d) regression_impute(d, Poverty ~ Age + Gender), gap),
      `regression with race` = method(function(d) regression_impute(d, Poverty ~ Age + Gender + Race1), gap),
      `hot deck without race` = method(function(d) hotdeck_impute(d, Poverty ~ Gender), gap),
      `hot deck with race` = method(function(d) hotdeck_impute(d, Poverty ~ Gender + Race1), gap)
    )
  )
}

# Clusters hold ten people of similar income and race.
questionnaire <- function(population) {
  items <- c("Education", "Poverty", "HomeRooms", "BMI", "BPSysAve", "Diabetes")
  likeness <- population$Poverty + as.integer(population$Race1) + 2 * sin(seq_len(nrow(population)))
  clusters <- (rank(likeness, ties.method = "first") - 1) %/% 10
  list(
    population = population, holes = function(data) with_holes(data, items, data$Age / 40, 0.2),
    draw = function() calibrated(clustered(population, clusters, 80), population, ~ Gender + Age),
    methods = list(chain = stored_bootstrap(
      function(d) chained_impute(d, nhanes_formula(items)),
      question("mean income ratio by education", ~Poverty, "mean", ~Education),
      question("share with a BMI of 30 or more", ~ I(BMI >= 30), "mean", named = "I(BMI >= 30)TRUE"),
      question("upper quartile of the BMI", ~BMI, "quantile", probs = 0.75),
      question("correlation of income and rooms", ~ Poverty + HomeRooms, "correlation"),
      question("log odds of diabetes by BMI", Diabetes ~ BMI + Age, "regression", family = "binomial", named = "BMI")
    ))
  )
}

# Wages ---------------------------------------------------------------------------------------------

earners <- function() {
  as_population(dataset("CPS1988", "AER"))
}

wage_formula <- wage ~ education + experience + I(experience^2) + parttime + smsa + region

wages <- function(population) {
  gini <- question("Gini coefficient", ~wage, "gini")
  low <- question("share below 60% of the median", ~wage, "poverty_rate")
  mean <- question("mean wage", ~wage, "mean")
  median <- question("median wage by region", ~wage, "quantile", ~region)
  slope <- question("wage per year of education", wage ~ education + experience, "regression", named = "education")
  list(
    population = population, holes = function(data) with_holes(data, "wage", data$education / 5),
    draw = function() {
      calibrated(stratified(population, population$region, rep(300, 4)), population, ~ education + smsa + parttime)
    },
    methods = list(
      `regression predictions` = method(
        function(d) regression_impute(d, wage_formula), gini, low,
        variance = bootstrap(20)
      ),
      matching = method(function(d) pmm_impute(d, wage_formula), gini, low, mean, median),
      `matching without education` = method(function(d) pmm_impute(d, wage ~ experience + parttime), slope),
      `matching with education` = method(function(d) pmm_impute(d, wage ~ experience + parttime + education), slope),
      `balanced kNN` = method(function(d) balanced_knn_impute(d, wage ~ education + experience + parttime), gini)
    )
  )
}

# The less educated often fail to respond at all, and the young often leave out their wage.
reweighted <- function(population) {
  mean <- question("mean wage", ~wage, "mean")
  formula <- wage ~ experience + parttime
  after_weights <- function(impute, formula, ...) {
    method(function(d) impute(response_weights(d, responds ~ education), formula, ...), mean)
  }
  list(
    population = population, draw = function() stratified(population, population$smsa, c(600, 1800)),
    holes = function(data) {
      data$responds <- stats::runif(nrow(data)) < response_model(data$education / 3, 0.65)
      data$wage[!data$responds] <- NA
      with_holes(data, "wage", -data$experience / 13, 0.35)
    },
    methods = list(
      `matching without education` = after_weights(pmm_impute, formula),
      `kNN without education` = after_weights(knn_impute, formula, k = 5),
      `kNN without education, weighted` = after_weights(knn_impute, formula, k = 5, weighted = TRUE),
      `straight line` = after_weights(regression_impute, wage ~ experience),
      `additive model` = after_weights(am_impute, wage ~ experience)
    )
  )
}

# Establishments ------------------------------------------------------------------------------------

# A user who follows up the rows that a warning names, until there are none.
followed_up <- function(impute, variable) {
  function(design, complete) {
    repeat {
      x <- impute(design)
      rows <- tryCatch(analytic_variance(x)$rows, svyimpute_warning_extrapolation = function(warning) warning$rows)
      if (is.null(rows)) {
        return(x)
      }
      design$variables[[variable]][rows] <- complete$variables[[variable]][rows]
    }
  }
}

# The 60 largest are always in the sample.
municipalities <- function() {
  columns <- c("POPTOT", "Pop65P", "H00PTOT", "H00P01", "Airind")
  population <- as_population(dataset("swissmunicipalities", "sampling")[columns])
  total <- question("total aged 65 or more", ~Pop65P)
  additive <- function(d) am_impute(d, Pop65P ~ POPTOT)
  matching <- function(d) pmm_impute(d, Pop65P ~ POPTOT)
  strata <- cut(rank(-population$POPTOT, ties.method = "first"), c(0, 60, 600, Inf))
  list(
    population = population, draw = function() stratified(population, strata, c(60, 120, 120)),
    holes = function(data) with_holes(data, "Pop65P", -log(data$POPTOT) / 20),
    methods = list(
      `additive model` = method(additive, total),
      `additive model, followed up` = method(followed_up(additive, "Pop65P"), total),
      matching = method(matching, total),
      `matching, followed up` = method(followed_up(matching, "Pop65P"), total),
      ratio = method(function(d) ratio_impute(d, Pop65P ~ POPTOT), total),
      `unweighted hot deck` = method(function(d) hotdeck_impute(d, Pop65P ~ 1, weighted = FALSE), total),
      `hot deck within strata` = method(function(d) hotdeck_impute(d, Pop65P ~ 1 | stratum), total)
    )
  )
}

# A district of up to ten schools is one unit, and in a larger one each school is. A fifth of the units are drawn.
schools <- function() {
  columns <- c("dnum", "stype", "api00", "meals", "ell", "enroll", "api.stu", "awards")
  population <- as_population(dataset("apipop", "survey", "api")[columns])
  district <- match(population$dnum, unique(population$dnum))
  population$unit <- ifelse(tabulate(district)[district] > 10, -seq_along(district), district)
  score <- question("mean score", ~api00, "mean")
  by_type <- question("mean score by type of school", ~api00, "mean", ~stype)
  tested <- question("pupils tested over pupils enrolled", ~api.stu, "ratio", denominator = ~enroll)
  formula <- api00 ~ meals + ell + stype
  with_variance <- function(variance) {
    method(function(d) regression_impute(d, formula, residuals = "random"), score, variance = variance)
  }
  list(
    population = population, draw = function() clustered(population, population$unit, 900),
    holes = function(data) with_holes(data, c("api00", "api.stu", "awards"), data$meals / 40),
    methods = list(
      `additive model` = method(function(d) am_impute(d, formula), by_type),
      `balanced kNN, three items at once` = method(
        function(d) balanced_knn_impute(d, api00 + api.stu + awards ~ meals + enroll + stype),
        score, question("share with awards", ~awards, "mean", named = "awardsYes")
      ),
      ratio = method(function(d) ratio_impute(d, api.stu ~ enroll), tested),
      `multiply robust` = method(
        function(d) multiply_robust_impute(d, api00 ~ 1, outcome = ~ell, response = ~meals), score
      ),
      `class means` = method(function(d) mean_impute(d, api00 ~ 1 | stype), score),
      `fractional, finer classes` = method(
        function(d) fractional_impute(d, api00 ~ 1 | cut(meals, 0:10 * 10.1 - 0.5)), score
      ),
      `regression, bootstrap` = with_variance(bootstrap(50)),
      `regression, jackknife` = with_variance(function(x, ...) jackknife_variance(x, ..., groups = 25)),
      `regression, two-phase` = with_variance(function(x, ...) analytic_variance(x, ..., approach = "two_phase")),
      `regression, response model` = with_variance(function(x, ...) analytic_variance(x, ..., model = "response"))
    )
  )
}

section("oversampled", "People, with the poor oversampled four to one", cells(oversampled(people()), runs))
section("health", "People, stratified by race", cells(health(people()), runs))
section("questionnaire", "People in clusters, with holes in six items", cells(questionnaire(people()), runs / 2))
section("wages", "Wages, stratified and calibrated", cells(wages(earners()), runs))
section("reweighted", "Wages, after weighting for unit nonresponse", cells(reweighted(earners()), runs))
section("municipalities", "Municipalities, with a take-all stratum", cells(municipalities(), runs))
section("schools", "Schools in clusters, at a large sampling fraction", cells(schools(), runs))
