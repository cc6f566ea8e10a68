test_that("tibbles and data.tables give the same numbers and come back as they were", {
  skip_if_not_installed("dplyr")
  skip_if_not_installed("data.table")
  file <- holey_file()
  fill <- function(data) completed(seeded(balanced_knn_impute(data, y ~ x1 + g, ~w)))
  tables <- list(
    tibble::as_tibble(file), dplyr::group_by(file, g), data.table::as.data.table(file)
  )
  for (table in tables) {
    expect_identical(class(fill(table)), class(table))
    expect_identical(fill(table)$y, fill(file)$y)
    expect_identical(table$y, file$y)
  }
  data.table::set(fill(tables[[3]]), 1L, "x1", 99)
  expect_identical(tables[[3]]$x1, holey_file()$x1)
})

test_that("weights mean the same in every form", {
  file <- transform(holey_file(), w = as.integer(w * 4e8))
  estimate <- function(...) seeded(boot_variance(balanced_knn_impute(..., formula = y ~ x1)))
  expected <- estimate(file, weights = ~w)
  expect_equal(estimate(file, weights = "w"), expected)
  expect_equal(estimate(file, weights = file$w), expected)
  expect_true(is.finite(coef(expected)))
})

test_that("bad data and weights are refused", {
  file <- holey_file(20)
  for (bad in c(-1, NA, Inf)) {
    expect_refusal(balanced_knn_impute(file, y ~ x1, replace(file$w, 4, bad)), "weights", "row 4")
  }
  expect_refusal(balanced_knn_impute(file, y ~ x1, 1:3), "length")
  expect_refusal(balanced_knn_impute(file, y ~ x1, ~g), "type")
  expect_refusal(balanced_knn_impute(file, y ~ x1, "weight"), "column")
  expect_refusal(balanced_knn_impute(as.matrix(file), y ~ x1), "argument")
  expect_refusal(balanced_knn_impute(api_cluster_design(), avg.ed ~ ell, ~pw), "argument")
})

test_that("a last row of totals is noticed", {
  file <- holey_file(20)[c("y", "x1", "w")]
  with_totals <- rbind(file, colSums(file, na.rm = TRUE))
  expect_warning(mean_impute(with_totals, y ~ 1, ~w), class = "svyimpute_warning_total_row")
})
