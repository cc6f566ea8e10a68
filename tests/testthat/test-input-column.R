test_that("every column type works as a target and as an auxiliary", {
  file <- holey_file()
  for (column in typed_columns(file$truth)) {
    file$z <- column
    expect_false(anyNA(completed(balanced_knn_impute(file, y ~ z + x1))$y))
    file$z[is.na(file$y)] <- NA
    imputed <- balanced_knn_impute(file, z ~ x1)
    expected <- file$z
    expected[donors(imputed)$recipient] <- column[donors(imputed)$donor]
    expect_identical(completed(imputed)$z, expected)
    expect_true(all(standard_errors(boot_variance(imputed, replicates = 20)) > 0))
  }
})

test_that("labels survive, and declared codes and tagged NAs are missing", {
  skip_if_not_installed("haven")
  file <- holey_file()
  holes <- is.na(file$y)
  codes <- replace(file$y, holes, rep_len(c(-9, 998, haven::tagged_na("a")), sum(holes)))
  file$y <- haven::labelled_spss(codes, c(refused = -9), -9, c(990, 999), label = "Income")
  file$region <- haven::labelled(as.double(file$g), c(north = 1, south = 2, west = 3))
  imputed <- balanced_knn_impute(file, y ~ x1 + region)
  expect_identical(attributes(completed(imputed)$y), attributes(file$y))
  expect_identical(is_imputed(imputed)[, "y"], holes)
  expect_true(all(unclass(completed(imputed)$y) %in% file$truth))
  expect_identical(balance(imputed)$variable, c("x1", "regionnorth", "regionsouth", "regionwest"))
})

test_that("numbers read as text are refused, and codes are not", {
  file <- holey_file()
  text <- list(
    sub(".", ",", round(file$truth, 1), fixed = TRUE),
    format(round(file$truth * 100), big.mark = " "),
    c("n/a", round(file$truth * 10)[-1]),
    factor(c("n/a", round(file$truth, 1)[-1]))
  )
  for (column in text) {
    file$z <- column
    expect_refusal(balanced_knn_impute(file, y ~ z), "text_numbers", "`z`")
    expect_refusal(balanced_knn_impute(file, z ~ x1), "text_numbers")
  }
  file$z <- c("01", "02", "03", "4+")
  expect_length(balance(balanced_knn_impute(file, y ~ z))$variable, 4)
})

test_that("blanks are missing, encodings merge and lookalikes warn", {
  file <- holey_file()
  file$text <- ifelse(is.na(file$y), c("", "  "), "yes")
  expect_true(all(completed(balanced_knn_impute(file, text ~ x1))$text == "yes"))
  file$class <- c("Z\u00fcrich", iconv("Z\u00fcrich", "UTF-8", "latin1"))
  expect_identical(nrow(summary(balanced_knn_impute(file, y ~ x1 | class))$classes), 1L)
  file$class <- c("North", "north ")
  expect_warning(balanced_knn_impute(file, y ~ x1 | class), class = "svyimpute_warning_lookalike")
  expect_warning(regression_impute(file, y ~ class), class = "svyimpute_warning_lookalike")
})

test_that("unusable columns are refused", {
  file <- holey_file()
  file$id <- paste0("unit", 1:300)
  file$nested <- as.list(1:300)
  expect_refusal(balanced_knn_impute(file, y ~ id), "limit", "identifier")
  expect_refusal(balanced_knn_impute(file, y ~ nested), "type")
  file$x1[7] <- -Inf
  expect_refusal(balanced_knn_impute(file, y ~ x1), "infinite", "row 7")
})

test_that("the quick passes over a column agree with R's own, wherever the odd value is", {
  for (size in c(1, 15, 17, 6007)) {
    for (place in unique(c(1, size %/% 2 + 1, size))) {
      for (odd in list(NA_integer_, NA_real_, NaN, -Inf, 1e300, .Machine$integer.max, -.Machine$integer.max)) {
        values <- replace(seq_len(size) %% 7L, place, odd)
        known <- as.double(values[!is.na(values)])
        expect_identical(value_range(values), c(min(known, Inf), max(known, -Inf)))
        expect_identical(has_missing(values), anyNA(values))
      }
    }
  }
  expect_identical(lapply(list(integer(), double(), NA), value_range), rep(list(c(Inf, -Inf)), 3))
})

test_that("a category that first occurs late in a long column gets its code", {
  keys <- c(rep(c(2L, 5L), 3000), 1L, NA, 4L)
  expect_identical(renumber(keys), as.integer(factor(keys)))
  expect_identical(renumber(c(rep(1:2, 3000), 4L)), c(rep(1:2, 3000), 3L))
  expect_identical(first_rows(renumber(keys)), match(c(1, 2, 4, 5), keys))
})
