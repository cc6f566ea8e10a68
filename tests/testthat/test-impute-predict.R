late_returns <- function() {
  file <- holey_file(40, seed = 2)
  file$x1 <- 1.5 * file$x1
  file
}

test_that("a model's predictions for new rows are those of lm()", {
  file <- holey_file()
  late <- late_returns()
  formula <- y ~ splines::ns(x1, 3) + poly(x2, 2) + g
  predicted <- unname(predict(lm(formula, file, weights = w), late))
  imputed <- regression_impute(file, formula, ~w)
  expect_equal(predict(imputed, late), transform(late, y = ifelse(is.na(y), predicted, y)))
  expect_equal(predict(imputed, late[3, c("x1", "x2", "g")])$y, predicted[3])
  with_dot <- regression_impute(file[c("y", "x1", "w")], y ~ ., ~w)
  expect_equal(predict(with_dot, late["x1"])$y, unname(predict(lm(y ~ x1, file, weights = w), late)))
})

test_that("donors come from the sample alone, in the new row's class", {
  file <- holey_file()
  late <- late_returns()
  filled <- predict(knn_impute(file, y ~ x1 | g), late)
  nearest <- vapply(which(is.na(late$y)), function(row) {
    pool <- file[!is.na(file$y) & file$g == late$g[row], ]
    pool$y[which.min(abs(pool$x1 - late$x1[row]))]
  }, numeric(1))
  expect_identical(filled$y[is.na(late$y)], nearest)
})

test_that("every imputer fills new rows and keeps what they reported", {
  late <- late_returns()
  for (entry in Filter(function(entry) entry$kind != "weights" && entry$kind != "sample", file_entries())) {
    imputed <- suppressWarnings(entry$run(holey_file(), target = quote(y), auxiliaries = quote(x2), weights = ~w))
    if (!inherits(imputed, "svyimpute_imputation")) next
    filled <- predict(imputed, late)
    expect_false(anyNA(filled$y))
    expect_identical(filled[!is.na(late$y), ], late[!is.na(late$y), ])
  }
})

test_that("new rows go through the pipe, on the sample as it was imputed", {
  file <- transform(holey_file(), z = replace(x1, is.na(y) & x2 > 0.5, NA), responded = x2 > 0.1)
  pipe <- response_weights(file, responded ~ 1, ~w) |>
    hotdeck_impute(z ~ g) |>
    regression_impute(y ~ z, applies = ~ z > -1)
  late <- data.frame(g = factor(c("c", "a", "b")), z = c(0.5, -2, NA), y = NA)
  filled <- predict(pipe, late)
  fit <- lm(y ~ z, completed(pipe), file$responded & z > -1, weights = w)
  expect_true(filled$z[3] %in% file$z[file$g == "b"])
  expect_equal(filled$y, ifelse(filled$z > -1, unname(predict(fit, filled)), NA))
})

test_that("what cannot be filled is named", {
  file <- holey_file()
  imputed <- regression_impute(file, y ~ x1 + g)
  late <- data.frame(x1 = c(0, NA, 0), g = c("a", "a", "new"))
  expect_warning(filled <- predict(imputed, late), "rows 2, 3", class = "svyimpute_warning_unresolved")
  expect_identical(is.na(filled$y), c(FALSE, TRUE, TRUE))
  expect_refusal(predict(imputed, late["x1"]), "column", "g")
  expect_refusal(predict(mean_impute(file, y ~ cut(x1, 3)), data.frame(x1 = 9)), "formula", "own row")
  expect_refusal(predict(replace(imputed, "specifications", NULL), late), "argument", "anew")
})
