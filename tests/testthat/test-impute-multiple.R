test_that("mice gets every name and class back as it was", {
  lapply(c("mice", "haven"), skip_if_not_installed)
  file <- holey_file(50)[c("y", "x1", "g")]
  file$y <- haven::labelled(file$y, c(Top = 99))
  file[c("_STSTR", ".id", ".imp", "my z", "if")] <- list(1:50, 50:1, 1, rnorm(50), "text")
  names(file)[1] <- "my y"
  imputed <- kernel_impute(file, `my y` ~ x1, m = 3)
  mids <- expect_silent(as_mids(imputed))
  for (which in 1:3) {
    expect_equal(as.list(mice::complete(mids, which)), as.list(completed(imputed, which)))
  }
  slopes <- vapply(1:3, function(which) coef(lm(x1 ~ `my y`, completed(imputed, which)))[[2]], numeric(1))
  expect_equal(mice::pool(with(mids, lm(x1 ~ `my y`)))$pooled$estimate[2], mean(slopes))
})

test_that("external donors count in a simulation as they do in Rubin's rules", {
  population <- holey_file(200)[c("truth", "x1")]
  cold <- function(d) kernel_impute(d, truth ~ x1, m = 3, external = population[1:50, ])
  study <- function(method) {
    runs(seeded(simulate_survey(population, ~truth, sample_srs(40), respond_mcar(), method, runs = 3)))$estimate
  }
  expect_equal(study(cold), study(function(d) rubin_variance(cold(d))))
  expect_false(anyNA(study(cold)))
})
