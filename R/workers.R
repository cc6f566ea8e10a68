# Work on the workers of the user's future::plan(), which is only ever read.
#
# A job has `data`, and a `task(data, numbers, streams, advance)` of this package that returns a result for each number
# and may tell `advance()` how many more it has done. It may have `streams`, a column for each number, and the user's
# `code`, a list of functions and formulas. `label` names it in the progress bar.

# A plan cannot have been set without loading future.
has_workers <- function() {
  isNamespaceLoaded("future") && !inherits(future::plan(), "sequential")
}

# The results of tasks 1 to `count`. Each worker gets its share in one piece, so that it prepares only once.
all_on_workers <- function(job, count, tries = 2) {
  payload <- new_payload(job)
  shares <- lapply(parallel::splitIndices(count, min(count, free_workers())), new_share, job)
  answers <- with_task_progress(job$label, count, function(advance) {
    try_future(future.apply::future_lapply(
      shares, on_worker, payload, payload$needs, "run_share", advance,
      future.globals = FALSE, future.seed = NULL, future.label = "svyimpute-%d"
    ))
  })
  if (!inherits(answers, "FutureError")) {
    for (answer in answers) check_match(answer$mismatch)
    return(unlist(lapply(answers, `[[`, "results"), recursive = FALSE))
  }
  session$has_lost_worker <- TRUE
  if (tries > 1) {
    return(all_on_workers(job, count, tries - 1))
  }
  fail("workers", c(
    "The replicates could not be computed, because workers died or could not be reached.",
    x = "{conditionMessage(answers)}", i = "Check their memory.", i = new_workers_hint
  ))
}

new_workers_hint <- "For new workers, call {.code future::plan(\"sequential\")} and then set your plan again."

# The value of a call to future, or its FutureError, which our callers report in place of the warnings that go with it.
# future's default limit on size guards against sending data by accident, so it is lifted for ours, which must go.
try_future <- function(code) {
  rlang::local_options(future.globals.maxSize = getOption("future.globals.maxSize", Inf))
  muffle <- function(warning) {
    if (grepl("Canceling all iterations|did not deliver", conditionMessage(warning))) tryInvokeRestart("muffleWarning")
  }
  value <- keeping_stream(tryCatch(withCallingHandlers(code, warning = muffle), FutureError = identity))
  # future.apply turns an interrupt into an error that belongs to no future.
  if (inherits(value, "FutureInterruptError") && is.null(attr(value, "uuid"))) rlang::interrupt()
  value
}

# What this process remembers between jobs.
session <- new.env(parent = emptyenv())

# How many more futures to start beside those that are `running`. A queue without a limit gets a hundred jobs.
# Before future 1.40 a cluster's dead worker counts as busy, and waiting for it would send it every later future.
free_workers <- function(running = 0) {
  if (!inherits(future::plan(), "cluster")) {
    return(min(future::nbrOfWorkers(), 100) - running)
  }
  if (isTRUE(session$has_lost_worker)) {
    return(max(future::nbrOfFreeWorkers(), running == 0))
  }
  future::nbrOfWorkers() - running
}

new_share <- function(numbers, job) {
  list(numbers = numbers, streams = job$streams[, numbers, drop = FALSE])
}

# What all the shares of a job have in common.
new_payload <- function(job) {
  used <- globals_of(job$code)
  plan <- future::plan()
  list(
    task = job$task, data = job$data, globals = used$globals,
    options = options()[grep("^survey[.]|^svyimpute[.]check_bias$", names(options()))],
    needs = list(packages = union("svyimpute", used$packages), version = own_version()),
    cluster_size = if (inherits(plan, "cluster")) future::nbrOfWorkers(),
    cores = if (inherits(plan, "multisession")) available_cores()
  )
}

# Local variables travel with their functions; global ones and attached packages do not.
globals_of <- function(code) {
  functions <- lapply(Filter(function(piece) is.function(piece) || rlang::is_formula(piece), code), function(piece) {
    if (is.function(piece)) piece else rlang::new_function(NULL, piece[[length(piece)]], environment(piece))
  })
  names(functions) <- sprintf(".svyimpute_code_%d", seq_along(functions))
  found <- future::getGlobalsAndPackages(
    as.call(c(quote(list), rlang::syms(names(functions)))), list2env(functions, parent = baseenv()),
    maxSize = Inf
  )
  global <- intersect(names(found$globals), ls(globalenv(), all.names = TRUE))
  list(globals = mget(global, globalenv()), packages = found$packages)
}

own_version <- function() {
  unname(getNamespaceVersion("svyimpute"))
}

# What a worker runs first. It uses base R alone, and calls our function `entry` only if the worker has what it `needs`.
# future reparents the environment of a function unless it is a namespace, which would corrupt `baseenv()`.
on_worker <- local(envir = asNamespace("base"), function(share, payload, needs, entry, ...) {
  lacking <- Filter(function(name) !requireNamespace(name, quietly = TRUE), needs$packages)
  version <- if (!"svyimpute" %in% lacking) unname(getNamespaceVersion("svyimpute"))
  if (length(lacking) > 0 || version != needs$version) {
    return(list(mismatch = list(lacking = lacking, version = version)))
  }
  suppressPackageStartupMessages(lapply(needs$packages, library, character.only = TRUE))
  list(results = asNamespace("svyimpute")[[entry]](share, payload, ...))
})

check_match <- function(mismatch) {
  if (!is.null(mismatch)) {
    fail("workers", c(
      if (length(mismatch$lacking) > 0) {
        "{.pkg {mismatch$lacking}} {?is/are} not installed on the workers, or cannot be loaded there."
      } else {
        "The workers have version {mismatch$version} of {.pkg svyimpute}, and this session has {own_version()}."
      },
      i = "Install the same version in the workers' libraries, and start them again.",
      i = "Or run without them, after {.code future::plan(\"sequential\")}."
    ))
  }
}

run_share <- function(share, payload, advance = no_progress) {
  list2env(payload$globals, globalenv())
  rlang::local_options(!!!payload$options, svyimpute.threads = worker_threads(payload), svyimpute.progress = FALSE)
  keeping_stream(payload$task(payload$data, share$numbers, share$streams, advance))
}

# future and batch systems tell a fork or a queued job its share of the cores. A cluster's workers may all be on one
# machine, so they divide its cores unless they were given a number. future's `mc.cores = 1` would hide those cores.
worker_threads <- function(payload) {
  if (!is.null(payload$cluster_size)) {
    rlang::local_options(mc.cores = NULL)
    getOption("svyimpute.threads") %||% max(1, (payload$cores %||% available_cores()) %/% payload$cluster_size)
  }
}
