test_that("domains and levels add up, in estimates and in covariances", {
  file <- transform(holey_file(), band = cut(y, 3))
  imputed <- balanced_knn_impute(file, y ~ x1 + x2, ~w)
  whole <- seeded(boot_variance(imputed))
  parts <- seeded(boot_variance(imputed, by = ~g))
  expect_equal(sum(coef(parts)), unname(coef(whole)))
  expect_equal(sum(vcov(parts)), c(vcov(whole)))
  shares <- boot_variance(balanced_knn_impute(file, band ~ x1 + x2, ~w), statistic = "mean")
  expect_equal(sum(coef(shares)), 1)
  expect_equal(sum(vcov(shares)), 0)
})

test_that("a missing domain is a domain", {
  file <- holey_file()
  file$g[1:20] <- NA
  table <- as.data.frame(boot_variance(balanced_knn_impute(file, y ~ x1), by = ~g))
  expect_identical(table$g, factor(c("a", "b", "c", NA)))
})

test_that("bad requests are refused", {
  file <- transform(holey_file(6000), id = 1:6000, holes = y)
  imputed <- balanced_knn_impute(file, y ~ x1)
  expect_refusal(boot_variance(file), "argument")
  expect_refusal(boot_variance(imputed, statistic = "mode"), "argument")
  expect_refusal(boot_variance(imputed, replicates = 1), "argument")
  expect_refusal(boot_variance(imputed, replicates = 1e12), "limit", "1,000,000")
  expect_refusal(boot_variance(imputed, by = ~id), "limit")
  expect_refusal(boot_variance(imputed, by = "g"), "formula")
  expect_refusal(boot_variance(imputed, ~holes), "missing")
})
