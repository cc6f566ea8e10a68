test_that("nearest neighbours are VIM's", {
  skip_if_not_installed("VIM")
  file <- holey_file()[c("y", "x1", "x2", "g")]
  expect_equal(completed(knn_impute(file, y ~ ., distance = "gower"))$y, VIM::kNN(file, "y", k = 1)$y)
})

test_that("each distance finds the nearest by brute force", {
  file <- holey_file()
  x <- as.matrix(file[c("x1", "x2", "w")])
  own <- which(!is.na(file$y))
  for (distance in c("euclidean", "manhattan", "mahalanobis")) {
    points <- if (distance == "mahalanobis") x %*% solve(chol(cov(x))) else x
    all <- as.matrix(dist(points, if (distance == "manhattan") distance else "euclidean"))
    found <- donors(knn_impute(file, y ~ x1 + x2 + w, distance = distance))$donor
    expect_identical(found, own[apply(all[-own, own], 1, which.min)])
  }
})

test_that("random kNN and matching draw evenly among the k nearest", {
  file <- data.frame(x = c(1:10, rep(3.1, 3000)), y = c(2 * (1:10), rep(NA, 3000)))
  for (imputer in list(knn_impute, pmm_impute)) {
    counts <- tabulate(donors(seeded(imputer(file, y ~ x, k = 4)))$donor, 10)
    expect_frequencies(counts, c(0, 1, 1, 1, 1, 0, 0, 0, 0, 0) / 4, 3000)
  }
})

test_that("max_uses holds for every method, also across patterns of holes", {
  file <- transform(holey_file(400, missing = 0.25), z = replace(w, runif(400) < 0.15, NA))
  for (imputer in list(knn_impute, pmm_impute, hotdeck_impute)) {
    formula <- if (identical(imputer, hotdeck_impute)) y + z ~ 1 else y + z ~ x1
    pairs <- unique(donors(imputer(file, formula, max_uses = 1))[c("recipient", "donor")])
    expect_identical(nrow(pairs), sum(!complete.cases(file)))
    expect_identical(anyDuplicated(pairs$donor), 0L)
  }
  scarce <- data.frame(x = 1:7, y = c(1, 2, rep(NA, 5)))
  expect_refusal(knn_impute(scarce, y ~ x, max_uses = 2), "unresolved", "used up")
  kept <- completed(knn_impute(scarce, y ~ x, max_uses = 2, unresolved = "keep"))
  expect_identical(sort(kept$y, na.last = TRUE), c(1, 1, 1, 2, 2, 2, NA))
})
