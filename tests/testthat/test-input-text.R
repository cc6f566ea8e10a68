test_that("a dot among numbers is refused, and amounts as text are reported among classes too", {
  file <- read.csv(text = "x,y\n1,1\n2,2\n3,.\n4,4\n5,.\n6,5\n7,3")
  expect_refusal(knn_impute(file, y ~ x), "text_numbers", "\"\\.\"")
  file <- holey_file()
  file$amount <- sub(".", ",", sprintf("%.2f", file$x2), fixed = TRUE)
  file$few <- c("0,5", "1,5", "2,5")
  file$code <- c("47.11", "47.19", "01.1")
  expect_refusal(analytic_variance(mean_impute(file, y ~ 1), by = ~amount), "text_numbers")
  expect_warning(mean_impute(file, y ~ 1 | few), class = "svyimpute_warning_text_numbers")
  expect_silent(mean_impute(file, y ~ 1 | code))
})

test_that("lookalikes warn in a target, and infinite values are refused in a class", {
  file <- data.frame(y = c("Yes", "yes ", "no", NA), g = c(1, 1, Inf, Inf), x = c(1, 2, 3, NA))
  expect_warning(hotdeck_impute(file, y ~ 1), class = "svyimpute_warning_lookalike")
  expect_refusal(mean_impute(file, x ~ 1 | g), "infinite", "rows 3, 4")
})

test_that("the C locale changes no name and no number", {
  skip_on_os("windows")
  withr::local_locale(LC_CTYPE = "C")
  unmarked <- rawToChar(charToRaw("Z\u00fcrich"))
  file <- data.frame(g = rep(c("Bern", unmarked), 10), r = rep(c(1, 1, 1, 1, 0), 4), y = c(NA, 2:20))
  for (name in c(unmarked, "Z\u00fcrich")) {
    totals <- stats::setNames(c(60, 40), c("(Intercept)", paste0("g", name)))
    found <- weights(response_weights(file, r ~ g, method = "raking", totals = totals))
    expect_equal(sum(found[c(FALSE, TRUE)]), 40)
    drawn <- sample_stratified(10, ~g, stats::setNames(c(7, 3), c(name, "Bern")))(file)
    expect_equal(sum(drawn$variables$g == "Bern"), 3)
  }
  expect_equal(coef(analytic_variance(mean_impute(file, y ~ 1), ~g))[[paste0("g", unmarked)]], 10)
  accented <- stats::setNames(data.frame(file$y, 1:20), c("y", "\u00e2ge"))
  expect_equal(completed(regression_impute(accented, y ~ .))$y[1], 1)
  file$g[2] <- "Z\u00fcrich"
  expect_equal(read_column(file$g, "g", "group")$size, 2)
})
