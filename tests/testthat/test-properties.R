test_that("random cases keep every promise, or are refused clearly", {
  outcomes <- vapply(1:300, property_case, "")
  expect_identical(unique(outcomes[!outcomes %in% c("passed", "refused")]), character())
  expect_gt(mean(outcomes == "passed"), 0.6)
})
