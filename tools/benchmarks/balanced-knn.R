source("tools/benchmarks/common.R")

file <- normal_file(1e6)
respondents <- as.matrix(file[!is.na(file$y), 1:4])
recipients <- as.matrix(file[is.na(file$y), 1:4])
compare(
  "Balanced kNN, n = 10^6, q = 4, k = 20", function() balanced_knn_impute(file, y ~ ., k = 20),
  "RANN::nn2, search alone", function() RANN::nn2(respondents, recipients, k = 20)
)
