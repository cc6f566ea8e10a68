counting <- function(limit = Inf, then = NULL) {
  calls <- 0
  function() {
    calls <<- calls + 1
    if (calls == limit) then()
    calls
  }
}

test_that("an interrupt keeps the finished runs, and the same call resumes", {
  path <- withr::local_tempfile()
  expect_warning(
    stopped <- hooked_study(counting(6, rlang::interrupt), checkpoint = path), "5 of 12",
    class = "svyimpute_warning_incomplete"
  )
  whole <- hooked_study()
  expect_identical(runs(stopped), runs(whole)[1:5, ])
  hook <- counting()
  expect_message(resumed <- hooked_study(hook, checkpoint = path), "5 finished")
  expect_identical(resumed, whole)
  # Seven new runs, one repeated as a check, and this call.
  expect_equal(hook(), 9)
  expect_identical(suppressMessages(hooked_study(runs = 4, checkpoint = path)), hooked_study(runs = 4))
  expect_identical(suppressMessages(hooked_study(runs = 15, checkpoint = path)), hooked_study(runs = 15))
})

test_that("a checkpoint whose runs have no bounds resumes with symmetric intervals", {
  path <- withr::local_tempfile()
  hooked_study(runs = 4, checkpoint = path)
  saved <- readRDS(path)
  saved$format <- 1L
  for (run in 1:4) saved$results[[run]]$values <- saved$results[[run]]$values[, 1:12, drop = FALSE]
  saveRDS(saved, path)
  for (count in c(6, 8)) {
    resumed <- suppressMessages(hooked_study(runs = count, checkpoint = path))
    expect_false("lower" %in% colnames(resumed$values))
    expect_equal(runs(resumed), runs(hooked_study(runs = count)))
  }
})

test_that("a killed study resumes to the same result", {
  skip_if_not_installed("callr")
  skip_on_cran()
  path <- withr::local_tempfile()
  process <- callr::r_bg(function(study, path) {
    study(function() Sys.sleep(0.4), runs = 100, checkpoint = path)
  }, list(hooked_study, path))
  finished <- function() if (file.exists(path)) sum(lengths(readRDS(path)$results) > 0) else 0
  while (process$is_alive() && finished() == 0) Sys.sleep(0.05)
  process$kill()
  expect_true(finished() %in% 1:99)
  writeLines("half a file", paste0(path, ".part"))
  expect_identical(suppressMessages(hooked_study(runs = 100, checkpoint = path)), hooked_study(runs = 100))
  expect_false(file.exists(paste0(path, ".part")))
})

test_that("another study's file is refused and left as it is", {
  path <- withr::local_tempfile()
  hooked_study(checkpoint = path)
  before <- tools::md5sum(path)
  expect_refusal(hooked_study(k = 4, checkpoint = path), "checkpoint", "another")
  expect_refusal(hooked_study(statistic = "mean", checkpoint = path), "checkpoint", "another")
  expect_identical(tools::md5sum(path), before)
  writeLines("my notes", path)
  expect_refusal(hooked_study(checkpoint = path), "checkpoint", "not a checkpoint")
  expect_identical(readLines(path), "my notes")
  expect_refusal(hooked_study(checkpoint = file.path(path, "below")), "checkpoint", "cannot be written")
})
