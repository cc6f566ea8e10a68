skip_on_cran()

local_plan <- function(..., frame = parent.frame()) {
  before <- future::plan(...)
  withr::defer(future::plan(before), frame)
}

local_cluster <- function(frame = parent.frame()) {
  cluster <- parallelly::makeClusterPSOCK(2)
  withr::defer(lapply(cluster, function(node) try(close(node$con), silent = TRUE)), frame)
  local_plan(future::cluster, workers = cluster, frame = frame)
  cluster
}

# A hook that kills its process when the run's first random number is below `chance`, and if `mark` is given,
# only once.
killer <- function(chance, mark = NULL, spared = 0) {
  rlang::new_function(NULL, env = baseenv(), bquote({
    stream <- globalenv()$.Random.seed
    dies <- stats::runif(1) < .(chance) && Sys.getpid() != .(spared)
    list2env(list(.Random.seed = stream), globalenv())
    if (dies && (is.null(.(mark)) || dir.create(.(mark), showWarnings = FALSE))) tools::pskill(Sys.getpid(), 9)
  }))
}

replicated <- function() {
  file <- holey_file(5000)
  shake <- function(data, weights) replace(data$y, is.na(data$y), stats::rnorm(1, 10))
  environment(shake) <- baseenv()
  list(
    boot_variance(balanced_knn_impute(file, y ~ x1, ~w), by = ~g),
    boot_variance(custom_impute(file[1:50, ], y ~ x1, ~w, fun = shake), replicates = 12), runif(1)
  )
}

test_that("a cluster gives the same results, with the data sent once and the cores divided", {
  expected <- list(hooked_study(runs = 30), replicated())
  cluster <- local_cluster()
  expect_identical(list(hooked_study(runs = 30), replicated()), expected)

  shares <- list()
  note <- function(numbers, payload) shares[[length(shares) + 1]] <<- list(numbers = numbers, payload = payload)
  ours <- asNamespace("svyimpute")
  suppressMessages(trace("share_future", bquote(.(note)(numbers, payload)), print = FALSE, where = ours))
  withr::defer(suppressMessages(untrace("share_future", where = ours)))
  withr::local_options(svyimpute.threads = 8)
  # The runs are slow enough for each worker to hand in some before it has done all.
  report <- local(envir = baseenv(), function() {
    Sys.sleep(0.35)
    warning(Sys.getpid(), " ", asNamespace("svyimpute")$thread_count())
  })
  slow <- runs(hooked_study(report, runs = 30))
  expect_identical(slow$se, runs(expected[[1]])$se)
  threads <- max(1, parallelly::availableCores() %/% 2)
  expect_setequal(unique(slow$warning), paste(unlist(parallel::clusterCall(cluster, Sys.getpid)), threads))
  expect_gt(sum(lengths(lapply(shares, `[[`, "numbers")) > 0), 3)
  expect_equal(sum(lengths(lapply(shares, `[[`, "payload")) > 0), 2)
  expect_null(unlist(parallel::clusterEvalQ(cluster, asNamespace("svyimpute")$session$kept)))

  # Global variables and attached packages are found.
  withr::defer(rm("svyimpute_test_k", "svyimpute_test_helper", envir = globalenv()))
  evalq(svyimpute_test_k <- 2, globalenv())
  evalq(svyimpute_test_helper <- function(d) knn_impute(d, truth ~ x1, k = svyimpute_test_k), globalenv())
  method <- evalq(function(d) svyimpute_test_helper(d), globalenv())
  study <- simulate_survey(holey_file(), ~truth, sample_srs(50), respond_mcar(), method, runs = 4)
  expect_equal(as.data.frame(study)$failed, 0)

  # The survivor takes over from a worker that dies.
  mark <- withr::local_tempfile()
  plan <- future::plan()
  expect_identical(hooked_study(killer(0.2, mark), runs = 30), expected[[1]])
  expect_true(dir.exists(mark))
  expect_identical(future::plan(), plan)

  # Without any worker, the finished runs are kept and can be resumed.
  path <- withr::local_tempfile()
  hooked_study(runs = 5, checkpoint = path)
  found <- capture_warnings(
    stopped <- suppressMessages(hooked_study(killer(1, spared = Sys.getpid()), runs = 30, checkpoint = path))
  )
  expect_match(found[1], "stopped after")
  # Newer versions of future start dead workers again, so that some more runs are tried and recorded as failed.
  expect_identical(runs(stopped)[is.na(runs(stopped)$error), ], runs(expected[[1]])[1:5, ])
  future::plan("sequential")
  expect_identical(suppressMessages(hooked_study(runs = 30, checkpoint = path)), expected[[1]])
})

test_that("a run that always kills its worker is recorded as failed", {
  skip_on_os("windows")
  expected <- runs(hooked_study())
  local_plan(future::multicore, workers = 2)
  study <- runs(suppressWarnings(hooked_study(killer(0.2))))
  died <- study$error %in% "The worker died."
  expect_true(sum(died) %in% 1:5)
  expect_identical(study[!died, ], expected[!died, ])
})

test_that("workers without the package, or with another version, are named as the cause", {
  statistic <- local(function(data, weights) mean(data$y), baseenv())
  estimate <- function() boot_variance(mean_impute(holey_file(40), y ~ 1), statistic = statistic, replicates = 4)
  cluster <- local_cluster()
  other <- withr::local_tempdir()
  writeLines(c("Package: svyimpute", "Version: 0.0.1"), file.path(other, "DESCRIPTION"))
  file.create(file.path(other, "NAMESPACE"))
  library <- withr::local_tempdir()
  utils::install.packages(other, library, repos = NULL, type = "source", quiet = TRUE)

  own <- dirname(system.file(package = "svyimpute"))
  skip_if(own == dirname(system.file(package = "future")))
  set_libraries <- local(function(paths) .libPaths(paths, include.site = FALSE), baseenv())
  parallel::clusterCall(cluster, set_libraries, setdiff(.libPaths(), own))
  expect_refusal(estimate(), "workers", "not installed on the workers")
  expect_refusal(hooked_study(runs = 2), "workers", "not installed on the workers")
  parallel::clusterCall(cluster, set_libraries, c(library, setdiff(.libPaths(), own)))
  expect_refusal(estimate(), "workers", "version 0.0.1")
})

# A bootstrap of a chain, whose statistic calls `hook` and adds its value.
hooked_bootstrap <- function(hook = function() 0, replicates = 8) {
  file <- holey_file(60)
  file$x1[1:8] <- NA
  statistic <- local(function(data, weights) sum(data$y * weights, hook()), rlang::env(baseenv(), hook = hook))
  boot_variance(chained_impute(file, y + x1 ~ x2, ~w), statistic = statistic, replicates = replicates)
}

test_that("jobs of batchtools give the same results, from processes of their own", {
  skip_if_not_installed("future.batchtools")
  withr::local_options(future.cache.path = withr::local_tempdir())
  marks <- withr::local_tempdir()
  mark <- rlang::new_function(NULL, bquote(0 * file.create(file.path(.(marks), Sys.getpid()))), baseenv())
  expected <- list(hooked_bootstrap(mark), hooked_study(mark, runs = 3))
  local_plan(future.batchtools::batchtools_local)
  expect_identical(list(hooked_bootstrap(mark), hooked_study(mark, runs = 3)), expected)
  expect_gte(length(setdiff(list.files(marks), Sys.getpid())), 2)
})

test_that("a bootstrap is tried again when a worker dies, and then refused", {
  skip_on_os("windows")
  expected <- hooked_bootstrap()
  local_plan(future::multicore, workers = 2)
  mark <- withr::local_tempfile()
  expect_identical(suppressWarnings(hooked_bootstrap(killer(1, mark, Sys.getpid()))), expected)
  expect_true(dir.exists(mark))
  expect_refusal(suppressWarnings(hooked_bootstrap(killer(1, spared = Sys.getpid()))), "workers", "workers died")
})

test_that("an interrupt stops a bootstrap as itself, and a study with a warning", {
  skip_on_os("windows")
  local_plan(future::multicore, workers = 2)
  interrupter <- function(mark) {
    rlang::new_function(NULL, env = baseenv(), bquote({
      if (Sys.getpid() != .(Sys.getpid()) && dir.create(.(mark), showWarnings = FALSE)) {
        Sys.sleep(1)
        tools::pskill(.(Sys.getpid()), tools::SIGINT)
        Sys.sleep(1)
      }
    }))
  }
  # A fork may outlive the test, and would interrupt again if its mark were gone.
  marks <- tempfile(c("bootstrap", "study"))
  expect_s3_class(tryCatch(hooked_bootstrap(interrupter(marks[1])), interrupt = identity), "interrupt")
  expect_warning(stopped <- hooked_study(interrupter(marks[2])), class = "svyimpute_warning_incomplete")
  expect_identical(runs(stopped)$se, runs(hooked_study())$se[stopped$done])
})

test_that("progressr hears of every run and replicate once, under any plan", {
  heard <- function(code) {
    steps <- list()
    withCallingHandlers(
      progressr::with_progress(code, progressr::handler_void(), enable = TRUE),
      progression = function(step) steps[[length(steps) + 1]] <<- step
    )
    field <- function(type, name) unlist(lapply(steps, function(step) if (step$type == type) step[[name]]))
    c(field("initiate", "steps"), sum(field("update", "amount")))
  }
  expect_progress <- function() {
    expect_equal(heard(hooked_study(runs = 6)), c(6, 6))
    replicates <- heard(hooked_bootstrap())
    expect_equal(replicates[2], replicates[1])
    expect_gte(replicates[1], 8)
    withr::with_options(list(svyimpute.progress = FALSE), expect_equal(heard(hooked_study(runs = 2)), 0))
    # Without a handler of progressr, our own bar fills.
    shown <- NULL
    note <- function(set) shown <<- c(shown, set)
    suppressMessages(trace("cli_progress_update", bquote(.(note)(set)), print = FALSE, where = asNamespace("cli")))
    withr::defer(suppressMessages(untrace("cli_progress_update", where = asNamespace("cli"))))
    withr::with_options(list(svyimpute.progress = TRUE), suppressMessages(hooked_bootstrap()))
    expect_equal(range(shown), c(0, 999))
    expect_gte(length(unique(shown)), 8)
  }
  expect_progress()
  local_plan(future::multisession, workers = 2)
  expect_progress()
})
