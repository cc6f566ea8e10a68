test_that("frequencies match unequal probabilities and sizes are floors or ceilings", {
  frame <- towns()
  prob <- sampling::inclusionprobabilities(frame$P75, 50)
  draws <- seeded(replicate(2000, sampled_rows(stratified_cube(frame, ~ CS82 + ME84 | REG, prob))))
  expect_identical(dim(draws), c(50L, 2000L))
  expect_frequencies(tabulate(draws, 284), prob, 2000)
  sizes <- apply(draws, 2, function(rows) tabulate(frame$REG[rows], 8))
  expect_lt(max(abs(sizes - drop(rowsum(prob, frame$REG)))), 1)
})

test_that("sizes are exact although the sums are not in floating point", {
  frame <- seeded(data.frame(x = rexp(770), s = rep(1:10, 77)))
  sizes <- replicate(50, tabulate(frame$s[sampled_rows(stratified_cube(frame, ~ x | s, 10 / 77))]))
  expect_true(all(sizes == 10))
})

test_that("the balance is at least about that of the sampling package", {
  frame <- towns()
  x <- as.matrix(frame[c("CS82", "SS82")])
  prob <- ave(frame$REG, frame$REG, FUN = function(region) 5 / length(region))
  error <- function(rows) mean((colSums(x[rows, ] / prob[rows]) / colSums(x) - 1)^2)
  set.seed(2)
  ours <- replicate(200, error(sampled_rows(stratified_cube(frame, ~ CS82 + SS82 | REG, prob))))
  theirs <- replicate(40, {
    error(sampling::balancedstratification(x, frame$REG, prob, comment = FALSE) > 0.5)
  })
  expect_lt(mean(ours), 1.5 * mean(theirs))
})

test_that("degenerate frames work", {
  frame <- holey_file(40)
  frame$s <- c(1, 2, rep(3:21, 2))
  prob <- c(1, 0, rep(0.5, 38))
  rows <- sampled_rows(stratified_cube(frame, ~ x1 + x2 + w + g | s, prob))
  expect_identical(sort(frame$s[rows]), c(1, 3:21))
  expect_length(sampled_rows(stratified_cube(frame, ~1, 0.25)), 10)
  expect_identical(sampled_rows(stratified_cube(frame, ~x1, 1)), 1:40)
  expect_length(sampled_rows(stratified_cube(frame, ~x1, 0)), 0)
})

test_that("redundant auxiliaries and units change nothing", {
  frame <- transform(holey_file(), p = 0.2, zero = 0, copy = 3 * x1 + 1, tiny = x2 * 2^-40)
  messy <- seeded(stratified_cube(frame, ~ p + zero + x1 + copy + tiny, ~p))
  expect_identical(sampled_rows(messy), sampled_rows(seeded(stratified_cube(frame, ~ x1 + x2, "p"))))
  expect_identical(summary(messy)$dropped, c("p", "zero", "copy"))
})

test_that("balance() and as_svydesign() describe the sample", {
  frame <- holey_file()
  frame$p <- 60 * frame$w / sum(frame$w)
  drawn <- stratified_cube(frame, ~ x1 + x2 | g, ~p)
  table <- balance(drawn)
  expect_named(table, c("variable", "target", "achieved", "relative_error"))
  expect_equal(table$target, unname(colSums(frame[c("x1", "x2")])))
  expect_equal(table$achieved, unname(coef(survey::svytotal(~ x1 + x2, as_svydesign(drawn)))))
  expect_equal(table$relative_error[2], table$achieved[2] / table$target[2] - 1)
  expect_output(print(summary(drawn)), "60 of 300 units in 3 strata")
  expect_draws(plot(drawn))
})

test_that("bad frames and probabilities are refused", {
  frame <- holey_file(20)
  expect_refusal(stratified_cube(frame, ~x1, c(0.5, 1.2, rep(0.5, 18))), "probabilities", "row 2")
  expect_refusal(stratified_cube(frame, ~x1, c(NA, rep(0.5, 19))), "probabilities")
  expect_refusal(stratified_cube(frame, ~x1, c(0.5, 0.5)), "length")
  expect_refusal(stratified_cube(frame, ~x1), "argument")
  expect_refusal(stratified_cube(frame, ~y, 0.5), "missing")
  expect_refusal(stratified_cube(frame, ~ x1 | y, 0.5), "missing")
  expect_refusal(stratified_cube(frame, y ~ x1, 0.5), "formula")
  expect_refusal(sampled_rows(frame), "argument")
})
