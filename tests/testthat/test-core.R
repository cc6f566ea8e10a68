whole_job <- function(threads) {
  withr::local_options(svyimpute.threads = threads)
  file <- holey_file(30000)
  imputed <- balanced_knn_impute(file, y ~ x1 + g, ~w, k = 6)
  list(
    imputed, boot_variance(imputed, by = ~g, replicates = 10),
    boot_variance(am_impute(file, y ~ x1 + x2, ~w, residuals = "balanced"), replicates = 10),
    stratified_cube(file, ~ x1 + x2 | g, 0.1)
  )
}

test_that("threads and forks change nothing", {
  expected <- whole_job(1)
  expect_identical(whole_job(2), expected)
  skip_on_os("windows")
  expect_identical(parallel::mclapply(c(2, 2), whole_job, mc.cores = 2), list(expected, expected))
})

test_that("a bad thread option is refused", {
  expect_refusal(whole_job("many"), "argument", "svyimpute.threads")
})

test_that("an interrupt or a time limit stops a long job as itself", {
  skip_on_os("windows")
  imputed <- balanced_knn_impute(holey_file(30000), y ~ x1)
  endless <- function() boot_variance(imputed, replicates = 1e6)
  parent <- Sys.getpid()
  signal <- parallel::mcparallel(c(Sys.sleep(1), tools::pskill(parent, tools::SIGINT)))
  expect_s3_class(tryCatch(endless(), interrupt = identity), "interrupt")
  parallel::mccollect(signal)
  withr::defer(setTimeLimit())
  expect_error(c(setTimeLimit(elapsed = 1), endless()), "time limit")
})

test_that("a damaged result gives an error, not a crash", {
  imputed <- balanced_knn_impute(holey_file(), y ~ x1)
  imputed$steps[[1]]$parts[[1]]$respondents[1] <- 1000000L
  expect_refusal(boot_variance(imputed), "internal")
})

test_that("progress is shown on request", {
  withr::local_options(svyimpute.progress = TRUE, cli.progress_show_after = 0)
  watcher <- new_watcher("counting")
  expect_message(expect_true(watcher$poll(0.5)), "counting")
  suppressMessages(watcher$finish())
})

test_that("the bridge survives a collection at every allocation", {
  skip_on_cran()
  file <- holey_file(12)
  arguments <- list(
    terms = list(list(values = file$x1, size = NULL)), strata = rep(1L, 12), prob = rep(0.5, 12), seed = c(1, 2)
  )
  call <- function(job) .Call("wrap__run_job", job, arguments, 0L, identity, PACKAGE = "svyimpute")
  expected <- list(call("stratified_cube"), call("unknown"))
  withr::defer(gctorture(FALSE))
  gctorture(TRUE)
  found <- list(call("stratified_cube"), call("unknown"))
  gctorture(FALSE)
  expect_identical(found, expected)
})

test_that("running out of memory is an R error, after which R goes on", {
  skip_if(Sys.info()[["sysname"]] != "Linux", "The cap on memory needs Linux.")
  script <- withr::local_tempfile(fileext = ".R", lines = deparse(quote({
    library(svyimpute)
    options(svyimpute.threads = 2)
    file <- data.frame(x = runif(2e5), y = c(rnorm(1e5), rep(NA, 1e5)), area = sample(2400, 2e5, TRUE))
    outcome <- function(code) cat(class(tryCatch(code, error = identity))[1], "")
    # The residuals from a sparse calibration need a column of the file for each domain.
    design <- survey::calibrate(survey::svydesign(~1, weights = rep(2, 2e5), data = file), ~1, 5e5, sparse = TRUE)
    outcome(analytic_variance(regression_impute(design, y ~ x), by = ~area))
    outcome(fractional_impute(rbind(file, file), y ~ 1, m = 1000))
    outcome(knn_impute(file, y ~ x))
  })))
  command <- paste("ulimit -v 4000000;", shQuote(file.path(R.home("bin"), "Rscript")), shQuote(script))
  withr::local_envvar(R_LIBS = paste(.libPaths(), collapse = ":"), OPENBLAS_NUM_THREADS = "1")
  outcomes <- system(command, intern = TRUE)
  expect_identical(outcomes, "svyimpute_error_memory svyimpute_error_memory svyimpute_imputation ")
})

test_that("a missing, misspelt or unknown field is an error that names it", {
  step <- core_step(opened(regression_impute(holey_file(), y ~ x1))$steps[[1]])
  run <- function(model) {
    step$method$additive$model <- model
    run_core("impute", list(steps = list(step), weights = rep(1, length(step$terms[[1]]$values)), seed = c(1, 2)), 0)
  }
  model <- step$method$additive$model
  expect_length(run(model), 1)
  expect_refusal(run(model[names(model) != "binary"]), "internal", "a field named binary")
  expect_refusal(run(c(model, weigthed = TRUE)), "internal", "no field named weigthed")
  expect_refusal(run(replace(model, "weighted", NA)), "internal", "a flag in weighted")
})
