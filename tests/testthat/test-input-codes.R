codes_in <- function(column) {
  tryCatch(warn_missing_codes(column, "y"), svyimpute_warning_missing_codes = function(warning) warning$codes)
}

test_that("codes are found beyond amounts and scales, in text and by their labels", {
  skip_if_not_installed("haven")
  set.seed(1)
  income <- round(rlnorm(300, 10, 0.7))
  rating <- sample(5, 300, TRUE)
  cases <- list(
    list(income, c(-9, -9)), list(income, c(-1, -1, -2)), list(income, rep(999999, 4)), list(income, 9999998:9999999),
    list(c(10, 20, 30, 40, 50), 9999999), list(rating, c(8, 9, 9)), list(rating, c(-9, -8, -8)), list(rating, 99),
    list(sample(18:75, 300, TRUE), rep(99, 6)), list(rnorm(300), -999), list(runif(300, 20, 40), 999.9),
    list(c("yes", "no"), c("Refused", "Don't know", ".")), list(c("yes", "no"), "-9"),
    list(as.character(rating), c("99", "99")), list(as.Date("2020-01-01") + rating, as.Date("9999-12-31"))
  )
  for (case in cases) {
    expect_null(codes_in(case[[1]]))
    expect_setequal(codes_in(c(case[[1]], case[[2]])), case[[2]])
  }
  expect_equal(codes_in(haven::labelled(rating, c(Agree = 1, "(5) No answer" = 5))), 5)
  expect_null(codes_in(haven::labelled_spss(rating, c("No answer" = 5), na_values = 5)))
  expect_null(codes_in(factor(c("yes", "no"), c("yes", "no", "Refused"))))
})

test_that("real amounts, zeros and top-coding raise no alarm", {
  set.seed(1)
  real <- list(
    function(n) pmin(round(rlnorm(n, 3.6, 0.5)), 99), function(n) pmin(round(rlnorm(n, 11.5, 1.1)), 999999),
    function(n) round(rlnorm(n, 4)) * rbinom(n, 1, 0.4), function(n) rpois(n, 2), function(n) round(rnorm(n, 50, 20)),
    function(n) round(rnorm(n, 2, 2)), function(n) sample(-3:3, n, TRUE), function(n) sample(c(-1, 1), n, TRUE),
    function(n) sample(18:99, n, TRUE), function(n) sample(9, n, TRUE)
  )
  alarms <- vapply(real, function(draw) sum(replicate(30, length(codes_in(draw(300))) > 0)), numeric(1))
  expect_lte(sum(alarms), 1)
  columns <- c(api_data("apipop"), api_data("apiclus1"), api_data("apiclus2"), api_data("apistrat"), towns())
  expect_null(unlist(lapply(columns, codes_in)))
})

test_that("a code warns once in each role, also inside an expression and over replicates", {
  file <- holey_file(60)
  file$z <- replace(round(30 + 10 * file$x2), 1:12, 999999)
  file$z2 <- replace(file$z, 20, NA)
  file$class <- rep(c("a", "Refused"), 30)
  imputed <- kernel_impute(file, y ~ x1, m = 3)
  calls <- alist(
    mean_impute(file, z2 ~ 1), knn_impute(file, y ~ z + log(z)), mean_impute(file, y ~ 1 | class),
    mean_impute(file, y ~ 1, ~z), mean_impute(file, y ~ 1, applies = ~ z > 32),
    knn_impute(file, y ~ x1, rules = ~ y < z),
    response_weights(file, z2 ~ x1), response_weights(file, !is.na(z2) ~ x1), imputation_classes(file, z2 ~ g),
    rubin_variance(imputed, ~z), rubin_variance(imputed, by = ~class), tidy(imputed, by = ~class),
    boot_variance(knn_impute(file, y ~ x1), ~ I(y + z), replicates = 5), stratified_cube(file, ~z, 0.5),
    plot_holes(file, ~ z2 + y), sample_pps(10, ~z)(file), respond_mar(~z)(file),
    mean_impute(survey::svydesign(~1, weights = ~z, data = file), y ~ 1)
  )
  for (call in calls) {
    found <- capture_warnings(eval(call))
    expect_length(found, 1)
    expect_match(found, "(999999|Refused).*na.strings")
  }
})

test_that("a code that is named or skipped is no surprise", {
  file <- data.frame(age = c(30, 40, 50, 60, 5, 6), pay = c(100, 200, 300, NA, -9, -9), status = c("done", "Refused"))
  for (applies in c(~ age >= 16, ~ !pay %in% -9)) {
    expect_equal(completed(expect_silent(mean_impute(file, pay ~ 1, applies = applies)))$pay[4], 200)
  }
  expect_silent(response_weights(file, status == "done" ~ 1))
})
