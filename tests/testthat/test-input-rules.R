file <- data.frame(x = 1:12, y = c(1:9, NA, NA, NA) * 10, g = c("a", "b"))
donated <- function(rules) completed(knn_impute(file, y ~ x, rules = rules))$y[10:12]

test_that("a rule means what it means on the whole file", {
  cap <- c(rep(100, 9), 15, 25, 35)
  limits <- c(a = 45, b = 55)
  expect_equal(donated(~ y <= cap), c(10, 20, 30))
  expect_equal(donated(~ y <= 10 * mean(x)), rep(60, 3))
  expect_equal(donated(~ y <= 10 * ave(x, g)), c(70, 60, 70))
  expect_equal(donated(~ y <= limits[g]), c(50, 40, 50))
  expect_equal(donated(~ y <= median(y, na.rm = TRUE)), rep(50, 3))
  expect_equal(donated(~ y < quantile(y, 0.5) & y != max(y)), rep(40, 3))
  expect_equal(donated(~ y %in% (4 * x)), rep(40, 3))
  expect_equal(donated(~ vapply(y, function(x) if (x < 35) TRUE else FALSE, TRUE)), rep(30, 3))
})

test_that("a rule that no single record decides is refused", {
  expect_refusal(donated(~ rank(y) < 5), "formula", "other rows")
  expect_refusal(donated(~ y < ave(y, g)), "formula", "other rows")
  expect_refusal(donated(~ sum(y, na.rm = TRUE) < 1000), "formula", "single record")
  expect_refusal(donated(~ y < nothing), "formula", "nothing")
})
