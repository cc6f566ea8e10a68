test_that("the accessors agree with each other", {
  file <- holey_file()
  imputed <- balanced_knn_impute(file, y ~ x1 + g, "w")
  pairs <- donors(imputed)
  expect_identical(is_imputed(imputed), cbind(y = is.na(file$y)))
  expect_identical(completed(imputed), within(file, y[pairs$recipient] <- y[pairs$donor]))
  expect_equal(balance(imputed)$achieved[1], sum(file$w[pairs$recipient] * file$x1[pairs$donor]))
  expect_equal(unname(weights(as_svydesign(imputed))), file$w)
  expect_draws(plot(imputed))
  expect_draws(plot(imputed, type = "balance"))
  expect_refusal(completed(imputed, 2), "argument")
  expect_refusal(completed(file), "argument")
})

test_that("a design comes back with the completed file", {
  design <- api_cluster_design()
  imputed <- balanced_knn_impute(design, avg.ed ~ meals + ell)
  expect_equal(survey::svymean(~api00, as_svydesign(imputed)), survey::svymean(~api00, design))
  expect_false(anyNA(as_svydesign(imputed)$variables$avg.ed))
})

test_that("a stored result holds no workspace and works when read back", {
  make <- function() {
    ballast <- runif(1e6)
    file <- holey_file()
    design <- do.call(survey::svydesign, list(ids = ~1, strata = ~g, weights = ~w, data = file))
    list(balanced_knn_impute(design, y ~ log(x2) + x1), length(ballast))[[1]]
  }
  imputed <- make()
  stored <- serialize(imputed, NULL)
  expect_lt(length(stored), 1e5)
  expect_identical(seeded(boot_variance(unserialize(stored))), seeded(boot_variance(imputed)))
  imputed$format <- 99L
  expect_refusal(completed(imputed), "format")
})
