library(svyimpute)
set.seed(1)

# A cluster sample of Californian schools; 26 did not report their parents' education.
data(api, package = "survey")
design <- survey::svydesign(ids = ~dnum, weights = ~pw, fpc = ~fpc, data = apiclus1)

imp <- balanced_knn_impute(design, avg.ed ~ meals + ell + api00)
print(summary(imp))
cat("\n")
print(summary(boot_variance(imp, statistic = "mean", by = ~stype)))
