test_that("rates are weighted, by domain, and among the rows that the variable applies to", {
  file <- holey_file()
  file$x1[which(is.na(file$y) & file$g == "b" & file$x2 < 0.9)[1:2]] <- NA
  imputed <- regression_impute(file, y ~ x1, ~w, applies = ~ x2 < 0.9, unresolved = "keep")
  own <- subset(cbind(file, filled = completed(imputed)$y), g == "b" & x2 < 0.9)
  filled <- is.na(own$y) & !is.na(own$filled)
  expect_equal(as.list(tidy(imputed, by = ~g)[2, -(1:2)]), list(
    rows = nrow(own), respondents = sum(!is.na(own$y)), imputed = sum(filled), missing = 2,
    response_rate = mean(!is.na(own$y)), weighted_response_rate = weighted.mean(!is.na(own$y), own$w),
    weighted_imputation_rate = weighted.mean(filled, own$w),
    imputed_share = sum((own$w * own$filled)[filled]) / sum(own$w * own$filled, na.rm = TRUE)
  ))
  expect_equal(glance(imputed)$missing, 2)
})

test_that("classes and reweightings have their weighted response rates", {
  file <- holey_file()
  rates <- as.vector(rowsum(file$w * !is.na(file$y), file$g) / rowsum(file$w, file$g))
  expect_equal(summary(mean_impute(file, y ~ g, ~w))$classes$weighted_rate, rates)
  expect_equal(tidy(response_weights(file, y ~ x1, ~w), by = ~g)$weighted_rate, rates)
  expect_equal(tidy(response_weights(file, y ~ x1 | g, ~w))$weighted_rate, rates)
})
