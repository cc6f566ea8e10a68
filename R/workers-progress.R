# The progress of runs and replicates, wherever they are computed. It travels by progressr, and shows in the user's
# handlers of progressr if there are any, and otherwise in our own bar.

# Calls `work(advance)`, which tells `advance(amount = )` how many more of the `count` tasks are done.
with_task_progress <- function(label, count, work) {
  is_wanted <- getOption("svyimpute.progress")
  is_heard <- progressr_listens()
  if (count == 0 || !isTRUE(is_wanted %||% (is_heard || interactive()))) {
    return(work(no_progress))
  }
  advance <- progressr::progressor(count, message = label, enable = TRUE)
  if (is_heard) {
    rlang::local_options(svyimpute.progress = FALSE)
    return(work(advance))
  }
  bar <- progress_bar(label)
  on.exit(bar$finish(), add = TRUE)
  done <- 0
  bar$show(done)
  withCallingHandlers(work(advance), progression = function(step) {
    if (step$type == "update" && identical(step$message, label)) done <<- done + step$amount
    # The tasks may have turned off their own bars.
    rlang::with_options(bar$show(done / count), svyimpute.progress = TRUE)
  })
}

no_progress <- local(envir = baseenv(), function(...) NULL)

progressr_listens <- function() {
  is_with_progress <- function(frame) identical(sys.function(frame), progressr::with_progress)
  isNamespaceLoaded("progressr") &&
    (isTRUE(progressr::handlers(global = NA)) || any(vapply(seq_len(sys.nframe()), is_with_progress, logical(1))))
}

# A function of the number of tasks done so far, which calls `advance` at most a hundred times for `count` of them.
in_percents <- function(advance, count) {
  reported <- 0
  function(done) {
    if (done - reported >= count / 100 || (done == count && done > reported)) {
      advance(amount = done - reported)
      reported <<- done
    }
  }
}
