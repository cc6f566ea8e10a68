test_that("results stored in every format so far open and work", {
  skip_if_not_installed("ranger")
  for (format in seq_len(result_format)) {
    stored <- readRDS(test_path("fixtures", paste0("format-", format, ".rds")))
    expect_equal(lapply(stored$results, stored_readings), stored$readings)
    for (result in stored$results) {
      expect_output(print(summary(result)))
      expect_s3_class(plot(result), "ggplot")
    }
  }
})

test_that("stored treatments have the variances that they had", {
  skip_if_not_installed("ranger")
  for (format in seq_len(result_format)) {
    read <- function(suffix) readRDS(test_path("fixtures", paste0("format-", format, suffix, ".rds")))
    results <- read("")$results
    # The released bootstrap of a forest was too small.
    kept <- names(results) != "forest"
    expect_equal(lapply(results[kept], stored_variances), read("-variances")[kept], tolerance = 0.005)
  }
})

test_that("seeded calls give the files and weights that were released", {
  # Under unequal weights, the released matching chose its donors without regard to them, and was biased.
  without_corrected <- function(results) {
    corrected <- grepl("pmm_impute", names(results)) & !grepl("weighted = FALSE", names(results))
    replace(results, corrected, lapply(results[corrected], `[`, 1))
  }
  released <- readRDS(test_path("fixtures", "released-results.rds"))
  expect_equal(without_corrected(released_results()), without_corrected(released))
})
