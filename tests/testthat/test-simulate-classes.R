test_that("more classes remove more bias, and the plot shows it", {
  study <- simulate_survey(
    holey_file(2000), ~truth, sample_srs(300), respond_mar(~x1), class_methods(truth ~ x1, c(1, 2, 6)),
    runs = 20
  )
  table <- as.data.frame(study)
  expect_equal(table$classes, c(1, 2, 6))
  expect_true(all(diff(table$relative_bias) < 0))
  expect_draws(plot(study, type = "classes"))
})
