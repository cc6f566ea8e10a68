# Each job beside the fastest peer that we know for it. The argument is the path of NHANESraw.rda, from the package
# NHANES. SVYIMPUTE_PYTHON may name a Python that has scikit-learn.

source("tools/benchmarks/common.R")
source("inst/studies/nhanes.R")

for (size in list(c(1e4, 2, 100), c(1e6, 5, 20))) {
  frame <- frame_file(size[1], size[2], size[3])
  x <- frame_matrix(frame)
  compare(
    sprintf("Cube, N = 10^%d, %d strata, q = %d", log10(size[1]), size[3], size[2]),
    function() stratified_cube(frame, ~ . | stratum, ~prob),
    "sondage::balanced_wor", function() sondage::balanced_wor(frame$prob, x, frame$stratum), 10
  )
}

file <- normal_file(1e6)
points <- search_points(file)
compare(
  "Balanced kNN, n = 10^6, q = 4, k = 20", function() balanced_knn_impute(file, y ~ ., k = 20),
  "nabor::knn, search alone", function() nabor::knn(points$respondents, points$recipients, k = 20), 6
)

# NULL if Python or scikit-learn is not there.
brute_force_seconds <- function(points) {
  paths <- vapply(points, function(own) tempfile(), "")
  on.exit(unlink(paths))
  Map(function(own, path) writeBin(c(t(own)), path), points, paths)
  arguments <- c("tools/benchmarks/brute_force.py", ncol(points$respondents), shQuote(paths))
  python <- Sys.which(Sys.getenv("SVYIMPUTE_PYTHON", "python3"))
  printed <- if (nzchar(python)) suppressWarnings(system2(python, arguments, stdout = TRUE, stderr = FALSE))
  if (length(printed) == 1) as.double(printed)
}

for (size in list(c(5e4, 20), c(3e4, 40))) {
  file <- normal_file(size[1], size[2])
  report(
    sprintf("kNN, n = %d, q = %d, k = 20", size[1], size[2]), function() knn_impute(file, y ~ ., k = 20),
    "scikit-learn, search alone", brute_force_seconds(search_points(file)), 2
  )
}

file <- normal_file(1e5, 20)
# The peer gets its matrix for free, with the intercept that it does not add.
x <- cbind(as.matrix(file), 1)
compare(
  "Regression, n = 10^5, q = 20", function() regression_impute(file, y ~ .),
  "miceFast::fill_NA", function() miceFast::fill_NA(x, "lm_pred", 21, c(1:20, 22)), 3
)

# Mclust() finds its own functions only if the package is attached.
suppressWarnings(suppressPackageStartupMessages(require("mclust", quietly = TRUE)))
file <- mixed_file(1e5)
reported <- file$y[!is.na(file$y)]
compare(
  "Mixture weights, n = 10^5", function() mixture_weights(file, y ~ X1, components = 2),
  "mclust::Mclust alone", function() mclust::Mclust(reported, G = 2, modelNames = "V", verbose = FALSE), 10
)

file <- curved_file(2000)
ours <- function() am_impute(file, y ~ .)
compare("Additive model, n = 2,000, 4 smooths", ours, "mgcv::gam and predict", function() by_mgcv(file), 80)
file <- curved_file(1e6)
compare("Additive model, n = 10^6", ours, "mgcv::bam(discrete = TRUE)", target = 8, function() {
  by_mgcv(file, mgcv::bam, discrete = TRUE)
})

file <- normal_file(1e6)
file$domain <- sample.int(100, 1e6, replace = TRUE)
design <- survey::svydesign(ids = ~1, weights = rep(20, 1e6), data = file)
for (imputer in c("regression_impute", "knn_impute")) {
  imputed <- match.fun(imputer)(design, y ~ X1 + X2 + X3 + X4)
  filled <- suppressMessages(as_svydesign(imputed))
  compare(
    paste0("Analytic, 10^6 rows, 100 domains, ", sub("_impute", "", imputer)),
    function() analytic_variance(imputed, statistic = "mean", by = ~domain),
    paste("survey::svyby", utils::packageVersion("survey")),
    function() survey::svyby(~y, ~domain, filled, survey::svymean), 10
  )
}

for (path in commandArgs(trailingOnly = TRUE)) {
  adults <- nhanes_adults(path)
  design <- survey::svydesign(~SDMVPSU, strata = ~SDMVSTRA, weights = ~WTINT2YR, nest = TRUE, data = adults)
  imputed <- suppressWarnings(balanced_knn_impute(design, nhanes_formula(nhanes_items)))
  compare(
    "Analytic, two means, NHANES, balanced kNN",
    function() suppressWarnings(analytic_variance(imputed, ~ BMI + Poverty, "mean")),
    "mice::mice, one run of matching", target = 10,
    function() mice::mice(adults[c(nhanes_items, nhanes_auxiliaries)], m = 1, method = "pmm", printFlag = FALSE)
  )
}
