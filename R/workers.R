# Numbered tasks on the workers of the user's future::plan().
#
# A job has `data`, and a `task(data, numbers, streams)` of this package that returns one result for each
# number. It may have `streams`, a column for each number, and the user's `code`, a list of functions and
# formulas whose global variables the workers need. `label` names it in the progress bar.
#
# A chunk is the tasks that one future runs, and the payload is what all chunks of a job share.

# Shorter chunks are mostly overhead, more so for a fork, which forgets the packages that it loaded.
chunk_seconds <- c(cluster = 4, fork = 10)
most_jobs_queued <- 100

# A plan cannot have been set without loading future.
has_workers <- function() {
  isNamespaceLoaded("future") && !inherits(future::plan(), c("sequential", "uniprocess"))
}

# The results of tasks 1 to `count`, each done once.
all_on_workers <- function(job, count, in_chunks = TRUE) {
  results <- vector("list", count)
  on_workers(job, seq_len(count), function(numbers, found) results[numbers] <<- found, in_chunks)
  missing <- vapply(results, is.null, logical(1))
  if (any(missing)) {
    fail("workers", c(
      "{counted(sum(missing), 'replicate')} could not be computed, because workers died.",
      i = "Check their memory, or run with {.code future::plan(\"sequential\")}."
    ))
  }
  results
}

# Hands results to `collect(numbers, results)` as they arrive. Tasks whose worker died are tried again one
# by one. Returns the numbers of those that killed a worker even so. If no worker is left, the rest stay undone.
on_workers <- function(job, numbers, collect, in_chunks = TRUE) {
  scheduler <- new_scheduler(job, numbers, in_chunks)
  bar <- progress_bar(job$label)
  on.exit(c(bar$finish(), restore_plan(scheduler)))
  keeping_stream({
    while (send_chunks(scheduler) || restart_workers(scheduler)) {
      finished <- vapply(scheduler$running, has_ended, logical(1))
      ended <- scheduler$running[finished]
      scheduler$running <- scheduler$running[!finished]
      lapply(ended, receive_chunk, scheduler, collect)
      bar$show(scheduler$done / length(numbers))
      if (!any(finished)) Sys.sleep(0.02)
    }
    clear_workers(scheduler)
  })
  scheduler$fatal
}

# The scheduler holds the state of a job: what waits, what runs, and what must be tried again.
# A cluster's workers outlive a chunk and keep the data, and forks have it for free. Any other worker, such
# as a job in a queue, starts afresh and so gets its whole share at once.
new_scheduler <- function(job, numbers, in_chunks) {
  is_cluster <- inherits(future::plan(), "cluster")
  workers <- min(future::nbrOfWorkers(), if (!is_cluster) most_jobs_queued)
  in_chunks <- in_chunks && inherits(future::plan(), c("cluster", "multicore"))
  needs <- code_needs(job$code)
  list2env(list(
    job = job, key = basename(tempfile()), packages = union("svyimpute", needs$packages), workers = workers,
    payload = list(
      task = job$task, data = job$data, globals = needs$globals,
      options = options()[grep("^survey[.]|^svyimpute[.]check_bias$", names(options()))],
      cluster_size = if (is_cluster) workers
    ),
    is_persistent = is_cluster, payloads_due = workers, in_chunks = in_chunks,
    size = if (in_chunks) 1 else ceiling(length(numbers) / workers), waiting = numbers, retries = list(),
    running = list(), done = 0, deaths = 0, fatal = integer()
  ))
}

# Local variables travel with their functions; global ones and attached packages do not.
code_needs <- function(code) {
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

# Gives every free worker a chunk. Returns whether any is at work.
send_chunks <- function(scheduler) {
  # A dead worker of a cluster stays busy for good.
  is_free <- function() scheduler$deaths == 0 || !scheduler$is_persistent || future::nbrOfFreeWorkers() > 0
  while (has_work(scheduler) && length(scheduler$running) < scheduler$workers && is_free()) {
    chunk <- next_chunk(scheduler)
    chunk$future <- tryCatch(launch_chunk(scheduler, chunk), FutureError = function(error) NULL)
    if (is.null(chunk$future)) {
      scheduler$retries <- c(scheduler$retries, list(chunk))
      scheduler$deaths <- scheduler$deaths + (length(scheduler$running) == 0)
      break
    }
    scheduler$running <- c(scheduler$running, list(chunk))
  }
  length(scheduler$running) > 0
}

has_work <- function(scheduler) {
  length(scheduler$waiting) + length(scheduler$retries) > 0 && scheduler$deaths <= 10 + 2 * scheduler$workers
}

next_chunk <- function(scheduler) {
  if (length(scheduler$retries) > 0) {
    chunk <- scheduler$retries[[1]]
    scheduler$retries <- scheduler$retries[-1]
    return(chunk)
  }
  size <- min(scheduler$size, if (scheduler$in_chunks) ceiling(length(scheduler$waiting) / scheduler$workers))
  numbers <- utils::head(scheduler$waiting, size)
  scheduler$waiting <- scheduler$waiting[-seq_along(numbers)]
  list(numbers = numbers, is_last_try = FALSE, needs_payload = !scheduler$is_persistent)
}

launch_chunk <- function(scheduler, chunk) {
  request <- list(
    key = scheduler$key, numbers = chunk$numbers, streams = scheduler$job$streams[, chunk$numbers, drop = FALSE],
    payload = if (chunk$needs_payload || scheduler$payloads_due > 0) scheduler$payload
  )
  scheduler$payloads_due <- scheduler$payloads_due - 1
  call_worker(request, scheduler$packages)
}

# Until the worker is known to have this version of the package, it runs nothing of ours.
call_worker <- function(request, packages) {
  code <- quote({
    lacking <- Filter(function(name) !requireNamespace(name, quietly = TRUE), .svyimpute_needs$packages)
    version <- if (!"svyimpute" %in% lacking) unname(getNamespaceVersion("svyimpute"))
    if (length(lacking) > 0 || version != .svyimpute_needs$version) {
      list(mismatch = list(lacking = lacking, version = version))
    } else {
      suppressPackageStartupMessages(lapply(.svyimpute_needs$packages, library, character.only = TRUE))
      asNamespace("svyimpute")$run_chunk(.svyimpute_request)
    }
  })
  needs <- list(packages = packages, version = own_version())
  future::future(
    call("local", code),
    substitute = FALSE, seed = NULL, globals = list(.svyimpute_needs = needs, .svyimpute_request = request)
  )
}

own_version <- function() {
  unname(getNamespaceVersion("svyimpute"))
}

refuse_workers <- function(mismatch) {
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

has_ended <- function(chunk) {
  tryCatch(future::resolved(chunk$future), FutureError = function(error) TRUE)
}

receive_chunk <- function(chunk, scheduler, collect) {
  answer <- tryCatch(future::value(chunk$future), FutureError = identity)
  chunk$future <- NULL
  if (inherits(answer, "FutureError")) {
    return(requeue_chunk(chunk, scheduler))
  }
  if (is.null(answer)) {
    scheduler$retries <- c(scheduler$retries, list(replace(chunk, "needs_payload", TRUE)))
    return(invisible())
  }
  if (!is.null(answer$mismatch)) {
    refuse_workers(answer$mismatch)
  }
  count <- length(chunk$numbers)
  scheduler$done <- scheduler$done + count
  if (scheduler$in_chunks) {
    seconds <- chunk_seconds[[if (scheduler$is_persistent) "cluster" else "fork"]]
    scheduler$size <- max(1, min(8 * count, floor(count * seconds / max(answer$seconds, 1e-3))))
  }
  collect(chunk$numbers, answer$results)
}

# A whole share is too much to retry task by task, so a large chunk is cut into eight.
requeue_chunk <- function(chunk, scheduler) {
  scheduler$deaths <- scheduler$deaths + 1
  if (chunk$is_last_try) {
    scheduler$fatal <- c(scheduler$fatal, chunk$numbers)
    return(invisible())
  }
  pieces <- split(chunk$numbers, ceiling(8 * seq_along(chunk$numbers) / length(chunk$numbers)))
  scheduler$retries <- c(scheduler$retries, lapply(unname(pieces), function(numbers) {
    list(numbers = numbers, is_last_try = length(numbers) == 1, needs_payload = chunk$needs_payload)
  }))
}

# For when no worker is at work. Returns whether some are again.
restart_workers <- function(scheduler) {
  if (scheduler$deaths == 0) {
    return(FALSE)
  }
  cluster <- formals(future::plan())$workers
  if (inherits(cluster, "cluster")) {
    answers <- function(node) !inherits(try(parallel::clusterCall(cluster[node], Sys.getpid), TRUE), "try-error")
    alive <- Filter(answers, seq_along(cluster))
    if (length(alive) == 0 || !has_work(scheduler)) {
      return(FALSE)
    }
    own <- future::plan(future::cluster, workers = cluster[alive])
    scheduler$users_plan <- scheduler$users_plan %||% own
    scheduler$workers <- length(alive)
  } else if (scheduler$is_persistent) {
    # Setting the plan again restarts the workers that future started itself.
    try(future::plan(future::plan("sequential")), silent = TRUE)
    scheduler$payloads_due <- scheduler$workers
  }
  has_work(scheduler) && send_chunks(scheduler)
}

restore_plan <- function(scheduler) {
  if (!is.null(scheduler$users_plan)) future::plan(scheduler$users_plan, .init = FALSE)
}

# Frees the workers' memory.
clear_workers <- function(scheduler) {
  if (scheduler$is_persistent && scheduler$deaths == 0) {
    clear <- function(worker) call_worker(NULL, "svyimpute")
    try(future::value(lapply(seq_len(scheduler$workers), clear)), silent = TRUE)
  }
}

# On a worker: the payload of the job at hand.
worker_cache <- new.env(parent = emptyenv())

# Runs on a worker. Returns NULL if it lacks the payload.
run_chunk <- function(request) {
  if (!is.null(request$payload) || is.null(request)) {
    worker_cache$key <- request$key
    worker_cache$payload <- request$payload
  }
  if (is.null(request) || !identical(worker_cache$key, request$key)) {
    return(NULL)
  }
  payload <- worker_cache$payload
  list2env(payload$globals, globalenv())
  before <- options(c(payload$options, list(svyimpute.threads = worker_threads(payload), svyimpute.progress = FALSE)))
  on.exit(options(before))
  started <- proc.time()[["elapsed"]]
  results <- keeping_stream(payload$task(payload$data, request$numbers, request$streams))
  list(results = results, seconds = proc.time()[["elapsed"]] - started)
}

# Future and batch systems tell a fork or a queued job its share of the cores. A cluster's workers may all be
# on one machine without knowing it, so they divide the cores unless they were given a number.
worker_threads <- function(payload) {
  if (!is.null(payload$cluster_size)) {
    getOption("svyimpute.threads") %||% max(1, available_cores() %/% payload$cluster_size)
  }
}
