# The headline functions beside the packages that most users know. For faster peers, see fastest.R.

source("tools/benchmarks/common.R")

frame <- frame_file(1e4, 2, 100)
x <- frame_matrix(frame)
compare(
  "Cube, N = 10^4, 100 strata, q = 2", function() stratified_cube(frame, ~ . | stratum, ~prob),
  "sampling::balancedstratification", target = 300,
  function() sampling::balancedstratification(x, frame$stratum, frame$prob, comment = FALSE)
)
few <- frame_file(1e6, 5, 20)
many <- frame_file(1e6, 5, 1e5)
compare(
  "Cube, N = 10^6, 10^5 strata, q = 5", function() stratified_cube(many, ~ . | stratum, ~prob),
  "svyimpute::stratified_cube, 20 strata", function() with_threads(2, stratified_cube(few, ~ . | stratum, ~prob)), 0.333
)

file <- normal_file(1e4)
compare(
  "Balanced kNN, n = 10^4, q = 4", function() balanced_knn_impute(file, y ~ .),
  "VIM::kNN", function() VIM::kNN(file, "y"), 300
)

file <- curved_file(2000)
ours <- function() am_impute(file, y ~ .)
compare("Additive model, n = 2,000, 4 smooths", ours, "missForest::missForest", function() missForest::missForest(file))
imputed <- ours()
compare(
  "Its bootstrap, 100 replicates", function() boot_variance(imputed, replicates = 100),
  "mgcv::gam, 100 fits", function() by_mgcv(file), 300,
  scale = 100
)

file <- mixed_file(1e5)
compare(
  "Mixture weights, n = 10^5", function() mixture_weights(file, y ~ X1, components = 2),
  "mixtools::normalmixEM alone", function() by_mixtools(file), 100
)
