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
