# Numbered tasks on the workers of the user's future::plan().
#
# A job has `data`, and a `task(data, numbers, streams)` of this package that returns one result for each
# number. It may have `streams`, a column for each number, and the user's `code`, a list of functions and
# formulas whose global variables the workers need. `label` names it in the progress bar.

# Shorter errands are mostly overhead, more so for a fork, which forgets the packages that it loaded.
errand_seconds <- c(cluster = 4, fork = 10)
most_jobs_queued <- 100

# A plan cannot have been set without loading future.
has_workers <- function() {
  isNamespaceLoaded("future") && !inherits(future::plan(), c("sequential", "uniprocess"))
}

# The results of tasks 1 to `count`, each done once.
all_on_workers <- function(job, count, in_errands = TRUE) {
  results <- vector("list", count)
  on_workers(job, seq_len(count), function(numbers, found) results[numbers] <<- found, in_errands)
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
on_workers <- function(job, numbers, collect, in_errands = TRUE) {
  crew <- new_crew(job, numbers, in_errands)
  bar <- progress_bar(job$label)
  on.exit(c(bar$finish(), if (!is.null(crew$users_plan)) future::plan(crew$users_plan, .init = FALSE)))
  keeping_stream({
    while (send_errands(crew) || restart_workers(crew)) {
      finished <- vapply(crew$running, has_ended, logical(1))
      ended <- crew$running[finished]
      crew$running <- crew$running[!finished]
      lapply(ended, receive_errand, crew, collect)
      bar$show(crew$done / length(numbers))
      if (!any(finished)) Sys.sleep(0.02)
    }
    dismiss(crew)
  })
  crew$fatal
}

# A cluster's workers outlive an errand and keep the data, and forks have it for free. Any other worker, such
# as a job in a queue, starts afresh and so gets its whole share at once.
new_crew <- function(job, numbers, in_errands) {
  is_cluster <- inherits(future::plan(), "cluster")
  workers <- min(future::nbrOfWorkers(), if (!is_cluster) most_jobs_queued)
  in_errands <- in_errands && inherits(future::plan(), c("cluster", "multicore"))
  needs <- code_needs(job$code)
  list2env(list(
    job = job, key = basename(tempfile()), packages = union("svyimpute", needs$packages), workers = workers,
    cargo = list(
      task = job$task, data = job$data, globals = needs$globals,
      options = options()[grep("^survey[.]", names(options()))], cluster_size = if (is_cluster) workers
    ),
    keeps_cargo = is_cluster, unloaded = workers, in_errands = in_errands,
    size = if (in_errands) 1 else ceiling(length(numbers) / workers), waiting = numbers, retries = list(),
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

# Gives every free worker an errand. Returns whether any is at work.
send_errands <- function(crew) {
  # A dead worker of a cluster stays busy for good.
  is_free <- function() crew$deaths == 0 || !crew$keeps_cargo || future::nbrOfFreeWorkers() > 0
  while (has_work(crew) && length(crew$running) < crew$workers && is_free()) {
    errand <- next_errand(crew)
    errand$future <- tryCatch(launch(crew, errand), FutureError = function(error) NULL)
    if (is.null(errand$future)) {
      crew$retries <- c(crew$retries, list(errand))
      crew$deaths <- crew$deaths + (length(crew$running) == 0)
      break
    }
    crew$running <- c(crew$running, list(errand))
  }
  length(crew$running) > 0
}

has_work <- function(crew) {
  length(crew$waiting) + length(crew$retries) > 0 && crew$deaths <= 10 + 2 * crew$workers
}

next_errand <- function(crew) {
  if (length(crew$retries) > 0) {
    errand <- crew$retries[[1]]
    crew$retries <- crew$retries[-1]
    return(errand)
  }
  size <- min(crew$size, if (crew$in_errands) ceiling(length(crew$waiting) / crew$workers))
  numbers <- utils::head(crew$waiting, size)
  crew$waiting <- crew$waiting[-seq_along(numbers)]
  list(numbers = numbers, is_suspect = FALSE, needs_cargo = !crew$keeps_cargo)
}

launch <- function(crew, errand) {
  order <- list(
    key = crew$key, numbers = errand$numbers, streams = crew$job$streams[, errand$numbers, drop = FALSE],
    cargo = if (errand$needs_cargo || crew$unloaded > 0) crew$cargo
  )
  crew$unloaded <- crew$unloaded - 1
  call_worker(order, crew$packages)
}

# Until the worker is known to have this version of the package, it runs nothing of ours.
call_worker <- function(order, packages) {
  serve <- quote({
    lacking <- Filter(function(name) !requireNamespace(name, quietly = TRUE), .svyimpute_needs$packages)
    version <- if (!"svyimpute" %in% lacking) unname(getNamespaceVersion("svyimpute"))
    if (length(lacking) > 0 || version != .svyimpute_needs$version) {
      list(unfit = list(lacking = lacking, version = version))
    } else {
      suppressPackageStartupMessages(lapply(.svyimpute_needs$packages, library, character.only = TRUE))
      asNamespace("svyimpute")$serve_order(.svyimpute_order)
    }
  })
  needs <- list(packages = packages, version = own_version())
  future::future(
    call("local", serve),
    substitute = FALSE, seed = NULL, globals = list(.svyimpute_needs = needs, .svyimpute_order = order)
  )
}

own_version <- function() {
  unname(getNamespaceVersion("svyimpute"))
}

refuse_workers <- function(unfit) {
  fail("workers", c(
    if (length(unfit$lacking) > 0) {
      "{.pkg {unfit$lacking}} {?is/are} not installed on the workers, or cannot be loaded there."
    } else {
      "The workers have version {unfit$version} of {.pkg svyimpute}, and this session has {own_version()}."
    },
    i = "Install the same version in the workers' libraries, and start them again.",
    i = "Or run without them, after {.code future::plan(\"sequential\")}."
  ))
}

has_ended <- function(errand) {
  tryCatch(future::resolved(errand$future), FutureError = function(error) TRUE)
}

receive_errand <- function(errand, crew, collect) {
  answer <- tryCatch(future::value(errand$future), FutureError = identity)
  errand$future <- NULL
  if (inherits(answer, "FutureError")) {
    return(mourn(errand, crew))
  }
  if (is.null(answer)) {
    crew$retries <- c(crew$retries, list(replace(errand, "needs_cargo", TRUE)))
    return(invisible())
  }
  if (!is.null(answer$unfit)) {
    refuse_workers(answer$unfit)
  }
  count <- length(errand$numbers)
  crew$done <- crew$done + count
  if (crew$in_errands) {
    seconds <- errand_seconds[[if (crew$keeps_cargo) "cluster" else "fork"]]
    crew$size <- max(1, min(8 * count, floor(count * seconds / max(answer$seconds, 1e-3))))
  }
  collect(errand$numbers, answer$results)
}

# A whole share is too much to retry task by task, so a large errand is cut into eight.
mourn <- function(errand, crew) {
  crew$deaths <- crew$deaths + 1
  if (errand$is_suspect) {
    crew$fatal <- c(crew$fatal, errand$numbers)
    return(invisible())
  }
  pieces <- split(errand$numbers, ceiling(8 * seq_along(errand$numbers) / length(errand$numbers)))
  crew$retries <- c(crew$retries, lapply(unname(pieces), function(numbers) {
    list(numbers = numbers, is_suspect = length(numbers) == 1, needs_cargo = errand$needs_cargo)
  }))
}

# For when no worker is at work. Returns whether some are again.
restart_workers <- function(crew) {
  if (crew$deaths == 0) {
    return(FALSE)
  }
  cluster <- formals(future::plan())$workers
  if (inherits(cluster, "cluster")) {
    answers <- function(node) !inherits(try(parallel::clusterCall(cluster[node], Sys.getpid), TRUE), "try-error")
    alive <- Filter(answers, seq_along(cluster))
    if (length(alive) == 0 || !has_work(crew)) {
      return(FALSE)
    }
    own <- future::plan(future::cluster, workers = cluster[alive])
    crew$users_plan <- crew$users_plan %||% own
    crew$workers <- length(alive)
  } else if (crew$keeps_cargo) {
    # Setting the plan again restarts the workers that future started itself.
    try(future::plan(future::plan("sequential")), silent = TRUE)
    crew$unloaded <- crew$workers
  }
  has_work(crew) && send_errands(crew)
}

# Frees the workers' memory.
dismiss <- function(crew) {
  if (crew$keeps_cargo && crew$deaths == 0) {
    try(future::value(lapply(seq_len(crew$workers), function(worker) call_worker(NULL, "svyimpute"))), silent = TRUE)
  }
}

# On a worker: the cargo of the job at hand.
hold <- new.env(parent = emptyenv())

# Runs on a worker. Returns NULL if it lacks the cargo.
serve_order <- function(order) {
  if (!is.null(order$cargo) || is.null(order)) {
    hold$key <- order$key
    hold$cargo <- order$cargo
  }
  if (is.null(order) || !identical(hold$key, order$key)) {
    return(NULL)
  }
  cargo <- hold$cargo
  list2env(cargo$globals, globalenv())
  before <- options(c(cargo$options, list(svyimpute.threads = worker_threads(cargo), svyimpute.progress = FALSE)))
  on.exit(options(before))
  started <- proc.time()[["elapsed"]]
  results <- keeping_stream(cargo$task(cargo$data, order$numbers, order$streams))
  list(results = results, seconds = proc.time()[["elapsed"]] - started)
}

# Future and the schedulers tell a fork or a queued job its share of the cores. A cluster's workers may all be
# on one machine without knowing it, so they divide the cores unless they were given a number.
worker_threads <- function(cargo) {
  if (!is.null(cargo$cluster_size)) {
    getOption("svyimpute.threads") %||% max(1, available_cores() %/% cargo$cluster_size)
  }
}
