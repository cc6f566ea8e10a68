# Algorithm 3.1 of Hasler (2015) as printed: rake the donors' weights, normalise, repeat.
literal_probabilities <- function(x, missing, weights, k) {
  from <- x[!missing, , drop = FALSE]
  to <- x[missing, , drop = FALSE]
  psi <- apply(to, 1, function(own) (rank(mahalanobis(from, own, cov(x))) <= k) / k)
  design <- cbind(1, scale(x))
  goal <- colSums(weights[missing] * design[missing, ])
  design <- design[!missing, ]
  repeat {
    start <- drop(psi %*% weights[missing])
    if (max(abs(colSums(start * design) - goal)) < 1e-9) {
      return(psi)
    }
    lambda <- numeric(ncol(design))
    for (step in 1:8) {
      raked <- start * exp(drop(design %*% lambda))
      lambda <- lambda + solve(crossprod(design, raked * design), goal - colSums(raked * design))
    }
    psi <- prop.table(psi * exp(drop(design %*% lambda)), 2)
  }
}

test_that("donor probabilities are those of Algorithm 3.1", {
  file <- holey_file(150)
  file$y[file$x1 < -1 & runif(150) < 0.3] <- NA
  missing <- is.na(file$y)
  expected <- literal_probabilities(as.matrix(file[c("x1", "x2")]), missing, file$w, 20)
  cells <- donor_probabilities(balanced_knn_impute(file, y ~ x1 + x2, ~w, k = 20))
  actual <- 0 * expected
  actual[cbind(match(cells$donor, which(!missing)), match(cells$recipient, which(missing)))] <-
    cells$probability
  expect_lt(max(abs(actual - expected)), 1e-7)
  expect_gt(max(abs(cells$probability - 1 / 20)), 0.01)
})

test_that("Euclidean neighbours are those of RANN", {
  skip_if_not_installed("RANN")
  file <- holey_file(2000)
  x <- as.matrix(file[c("x1", "x2", "w")])
  missing <- is.na(file$y)
  imputed <- balanced_knn_impute(file, y ~ x1 + x2 + w, k = 7, distance = "euclidean")
  nearest <- RANN::nn2(x[!missing, ], x[missing, ], k = 7)$nn.idx
  expect_identical(donor_probabilities(imputed)$donor, which(!missing)[t(nearest)])
})

test_that("donors are drawn with their probabilities", {
  file <- holey_file(60)
  impute <- function() balanced_knn_impute(file, y ~ x1 + x2, ~w, k = 5)
  cells <- donor_probabilities(impute())
  drawn <- replicate(1000, donors(impute())$donor)
  counts <- rowSums(drawn[rep(seq_len(nrow(drawn)), each = 5), ] == cells$donor)
  expect_frequencies(counts, cells$probability, 1000)
})

test_that("the total of MU284 is as accurate as in Table 3.1", {
  frame <- towns()
  set.seed(3)
  errors <- replicate(25, {
    frame$y <- replace(frame$RMT85, runif(284) > plogis(0.106 * frame$P85 - 1), NA)
    impute <- function() suppressWarnings(balanced_knn_impute(frame, y ~ P85 + P75 + CS82, k = 20))
    replicate(8, sum(completed(impute())$y) / sum(frame$RMT85) - 1)
  })
  expect_lt(abs(mean(errors)), 0.0025)
  expect_lt(sqrt(mean(errors^2)), 0.0035)
  expect_lt(sqrt(mean(apply(errors, 2, var))), 0.0025)
})

test_that("k = NULL is the smallest k that balances", {
  file <- holey_file(120)
  file$y <- replace(file$truth, rank(file$x1) %in% c(95:116, 119:120), NA)
  imputed <- balanced_knn_impute(file, y ~ x1 + x2 + w)
  k <- summary(imputed)$classes$k
  expect_gt(k, 2)
  expect_equal(balance(imputed)$expected, balance(imputed)$target, tolerance = 1e-6)
  expect_warning(
    balanced_knn_impute(file, y ~ x1 + x2 + w, k = k - 1),
    class = "svyimpute_warning_unbalanced"
  )
})

test_that("recipients beyond all donors get the closest, with a warning", {
  file <- data.frame(x = 1:30, y = c(1:24, rep(NA, 6)))
  expect_warning(imputed <- balanced_knn_impute(file, y ~ x), class = "svyimpute_warning_unbalanced")
  expect_identical(completed(imputed)$y[25:30], rep(24L, 6))
  expect_equal(balance(imputed)$relative_error, 24 / 27.5 - 1)
})

test_that("ties spread donors evenly over the tied set", {
  file <- data.frame(g = rep(c("a", "b"), c(6020, 50)), y = c(1:20, rep(NA, 6000), 21:70))
  used <- donors(seeded(balanced_knn_impute(file, y ~ g)))$donor
  expect_frequencies(tabulate(used, 21), c(rep(1 / 20, 20), 0), 6000)
})

test_that("classes are imputed apart, and small ones reduce k", {
  file <- holey_file()
  pairs <- donors(balanced_knn_impute(file, y ~ x1 | g))
  expect_identical(file$g[pairs$donor], file$g[pairs$recipient])
  tiny <- data.frame(x = 1, y = c(5, NA, NA))
  expect_warning(one <- balanced_knn_impute(tiny, y ~ x, k = 3), class = "svyimpute_warning_k_reduced")
  expect_identical(completed(one)$y, c(5, 5, 5))
})

test_that("summary() reports the variance of repeated imputations and leaves the stream alone", {
  file <- holey_file(100)
  impute <- function() balanced_knn_impute(file, y ~ x1 + x2, ~w, k = 5)
  totals <- replicate(600, sum(file$w * completed(impute())$y))
  imputed <- impute()
  before <- get(".Random.seed", globalenv())
  expect_close(summary(imputed)$imputation_variance$variance, var(totals), 0.25)
  expect_identical(get(".Random.seed", globalenv()), before)
})

test_that("bad settings are refused", {
  file <- holey_file(30)
  for (k in list(0, 1.5, NA, "3", 1:2, Inf)) {
    expect_refusal(balanced_knn_impute(file, y ~ x1, k = k), "argument", "`k`")
  }
  expect_refusal(balanced_knn_impute(file, y ~ x1, distance = "city"), "argument", "city")
  expect_refusal(balanced_knn_impute(file, y ~ x1, neighbours = 3), "argument", "neighbours")
  expect_refusal(balanced_knn_impute(holey_file(40000), y ~ x1, k = 1e5), "limit")
})
