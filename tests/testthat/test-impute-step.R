test_that("unresolved recipients are counted by cause, or kept", {
  file <- holey_file()
  file$class <- "u"
  holes <- which(is.na(file$y))
  file$x1[holes[1:2]] <- NA
  file$class[holes[3:4]] <- c(" ", "empty")
  file$g <- replace(as.character(file$g), holes[5], "unseen")
  error <- expect_error(balanced_knn_impute(file, y ~ x1 + g | class), class = "svyimpute_error_unresolved")
  expect_identical(error$rows, holes[1:5])
  for (part in c("2 with a missing auxiliary", "1 with a missing class", "= empty", "g = unseen")) {
    expect_match(conditionMessage(error), part, fixed = TRUE)
  }
  kept <- balanced_knn_impute(file, y ~ x1 + g | class, unresolved = "keep")
  expect_identical(which(is.na(completed(kept)$y)), holes[1:5])
  expect_output(print(kept), "5 left missing")
  expect_refusal(boot_variance(kept), "missing")
})

test_that("respondents with a missing auxiliary or no weight never donate", {
  file <- holey_file()
  observed <- which(!is.na(file$y))
  file$x1[observed[1:30]] <- NA
  file$w[observed[31:60]] <- 0
  imputed <- balanced_knn_impute(file, y ~ x1, ~w, k = 10)
  expect_false(any(donor_probabilities(imputed)$donor %in% observed[1:60]))
  expect_identical(summary(imputed)$counts$unused, 30L)
})

test_that("rows of weight zero count for nothing", {
  file <- holey_file()
  extra <- transform(holey_file(50, seed = 2), w = 0, x1 = 100 * x1)
  extra$x2[1:10] <- NA
  cells <- function(data) donor_probabilities(balanced_knn_impute(data, y ~ x1 + x2, ~w, k = 5))
  expect_equal(subset(cells(rbind(file, extra)), recipient <= 300), cells(file), tolerance = 1e-6)
})

test_that("a skip pattern keeps rows out of donors, imputation and estimates", {
  file <- holey_file()
  imputed <- balanced_knn_impute(file, y ~ x1, ~w, applies = ~ g != "a")
  asked <- file$g != "a"
  expect_true(all(asked[donors(imputed)$donor]))
  expect_identical(completed(imputed)$y[!asked], file$y[!asked])
  expect_equal(
    unname(coef(boot_variance(imputed, statistic = "mean", replicates = 2))),
    weighted.mean(completed(imputed)$y[asked], file$w[asked])
  )
  expect_refusal(balanced_knn_impute(file, y ~ x1, applies = ~ y > 0), "missing")
  expect_refusal(balanced_knn_impute(file, y ~ x1, applies = ~x1), "argument")
})

test_that("nothing missing changes nothing; nothing observed is an error", {
  file <- holey_file(30)
  imputed <- balanced_knn_impute(file, truth ~ x1)
  expect_identical(completed(imputed), file)
  expect_identical(nrow(donors(imputed)), 0L)
  expect_output(print(summary(imputed)), "0 values imputed")
  expect_refusal(balanced_knn_impute(transform(file, y = NA), y ~ x1), "no_respondents")
  expect_refusal(balanced_knn_impute(file[0, ], y ~ x1), "empty")
})

test_that("a later imputer keeps its target's skip pattern, unless it is given another", {
  file <- data.frame(age = c(30, 40, 50, 60, 70, 5, 6, 7), x = c(1:4, NA, 1, 1, 1), pay = c(10, 20, 30, rep(NA, 5)))
  file$other <- c(NA, 2:8)
  first <- ratio_impute(file, pay ~ x, applies = ~ age >= 16, unresolved = "keep")
  expect_message(second <- mean_impute(first, pay ~ 1), "3 rows", class = "svyimpute_message_skip_pattern")
  expect_equal(completed(second)$pay, c(10, 20, 30, 40, 20, NA, NA, NA))
  expect_equal(coef(analytic_variance(second, ~pay)), c(pay = 120))
  expect_equal(completed(mean_impute(first, pay ~ 1, applies = ~TRUE))$pay[5:8], rep(20, 4))
  expect_equal(completed(mean_impute(first, other ~ 1))$other[1], 5)
  expect_refusal(hotdeck_impute(first, pay + other ~ 1), "argument", "skip pattern")
})

test_that("a variable with several imputed values is refused by every route", {
  file <- holey_file(60)[c("y", "x1", "x2")]
  file$z <- replace(file$x2, 1:5, NA)
  first <- fractional_impute(file, y ~ 1)
  calls <- alist(
    regression_impute(first, z ~ .), regression_impute(first, z ~ log(y)), mean_impute(first, z ~ 1 | y > 11),
    mean_impute(first, z ~ 1, applies = ~ y > 0), knn_impute(first, z ~ x1, rules = ~ z < y), mean_impute(first, y ~ 1),
    regression_impute(first, z ~ x1, variance = "y"), multiply_robust_impute(first, z ~ 1, outcome = ~y),
    hotdeck_impute(first, z ~ 1, selection = "balanced", domains = ~ y > 11), imputation_classes(first, z ~ y > 11)
  )
  for (call in calls) expect_refusal(eval(call), "formula", "several imputed values")
  expect_equal(completed(regression_impute(first, z ~ . - y))$z, file$x2)
})
