test_that("patterns are drawn by their weighted shares", {
  file <- data.frame(a = c(1, NA, NA, 4), b = c("x", " ", "y", "z"), c = 1, w = c(1, 6, 2, 1))
  built <- ggplot2::ggplot_build(plot_holes(file, weights = ~w))
  expect_equal(built$layout$panel_params[[1]]$y$get_labels(), c("60.0% (1 row)", "20.0% (2 rows)", "20.0% (1 row)"))
  expect_equal(built$layout$panel_params[[1]]$x$get_labels(), c("a (80.0%)", "b (60.0%)"))
  expect_refusal(plot_holes(file["c"]), "empty")
})

test_that("an imputation's holes and donors are drawn", {
  imputed <- knn_impute(holey_file(), y ~ x1, applies = ~ g != "a")
  expect_length(unique(ggplot2::layer_data(plot(imputed, type = "holes"))$fill), 3)
  bars <- ggplot2::layer_data(plot(imputed, type = "donors"))
  expect_equal(sum(bars$x * bars$y), nrow(donors(imputed)))
  expect_refusal(plot(mean_impute(holey_file(), y ~ 1), type = "donors"), "no_donors")
})
