# Printing, summarising and plotting an imputation.

#' @export
print.svyimpute_imputation <- function(x, ...) {
  for (step in x$steps) {
    counts <- step$counts
    say(step$title, ": ", step$formula)
    say(
      counted(counts[["imputed"]], "value"), " imputed from ",
      counted(counts[["respondents"]], "respondent"), size_of_k(step),
      if (counts[["unresolved"]] > 0) paste0("; ", big_number(counts[["unresolved"]]), " left missing")
    )
  }
  invisible(x)
}

size_of_k <- function(step) {
  k <- from_parts(step, "k")
  if (length(k) > 0) paste0(", k = ", paste(unique(range(k)), collapse = " to "))
}

#' @rdname svyimpute-imputation
#' @param ... Not used.
#' @export
summary.svyimpute_imputation <- function(object, ...) {
  check_imputation(object)
  tables <- function(build) {
    stack_tables(lapply(object$steps, function(step) {
      table <- build(step)
      variable <- paste(names_of(step$targets), collapse = " + ")
      if (NROW(table) > 0) cbind(variable = variable, table)
    }))
  }
  has_donors <- vapply(object$steps, function(step) step$has_donors, logical(1))
  structure(class = "svyimpute_imputation_summary", list(
    imputation = object,
    counts = tables(function(step) as.data.frame(as.list(step$counts))),
    classes = tables(class_table),
    dropped = tables(dropped_table),
    balance = if (any(has_donors)) balance(object),
    imputation_variance = imputation_variance(object)
  ))
}

# Tables one below the other, with NA in the columns that one of them lacks.
stack_tables <- function(tables) {
  tables <- Filter(Negate(is.null), tables)
  columns <- unique(unlist(lapply(tables, names)))
  do.call(rbind, lapply(tables, function(table) {
    table[setdiff(columns, names(table))] <- NA
    table[columns]
  }))
}

class_table <- function(step) {
  sizes <- function(field) vapply(step$parts, function(part) length(part[[field]]), integer(1))
  table <- data.frame(
    class = as.character(from_parts(step, "class")),
    respondents = sizes("respondents"), recipients = sizes("recipients")
  )
  for (field in c("k", "balanced")) {
    table[[field]] <- from_parts(step, field)
  }
  if (step$has_donors) {
    table$most_uses <- vapply(step$parts, function(part) {
      max(tabulate(match(part$donors, part$donors)))
    }, integer(1))
  }
  table
}

dropped_table <- function(step) {
  dropped <- lapply(step$parts, `[[`, "dropped")
  data.frame(
    class = rep(as.character(from_parts(step, "class")), lengths(dropped)),
    auxiliary = names_of(step$terms)[unlist(dropped)]
  )
}

# Formula (3.24) of Hasler (2015) leaves out the landing; repeating the draw does not. The stream
# comes from the imputation, so that a summary is always the same and leaves R's stream alone.
imputation_variance <- function(x) {
  draws <- draw_count(x$steps, 1000)
  readings <- lapply(target_names(x), completed_target, x = x)
  if (draws == 0 || width_of(readings) > 100) {
    return(NULL)
  }
  estimands <- new_estimands(readings, whole_sample(x), x$weights, "total")
  counts <- list(sampling = 0, nonresponse = 0, imputation = draws)
  plan <- list(stages = list(), fractions = numeric())
  replicated <- replicate_totals(x, estimands, plan, counts, rev(x$steps[[1]]$seed))
  variance <- apply(replicated$imputed, 1, stats::var)
  total <- estimands$estimate
  data.frame(
    variable = estimands$keys$variable, total = total, variance = variance,
    relative_se = ifelse(total != 0, sqrt(variance) / abs(total), NA), draws = draws
  )
}

#' @export
print.svyimpute_imputation_summary <- function(x, ...) {
  print(x$imputation)
  unused <- sum(x$counts$unused)
  if (unused > 0) {
    say(counted(unused, "respondent"), " left out for a missing auxiliary or class")
  }
  print_table(x$classes, "Classes:")
  print_table(x$dropped, "Dropped as constant or collinear:")
  print_table(x$balance, "Balance of the recipients' auxiliaries:")
  print_table(x$imputation_variance, "Imputation variance of the total:")
  invisible(x)
}

#' @rdname svyimpute-imputation
#' @param type `"distribution"` compares the weighted distributions of observed and imputed
#'   values. `"balance"` draws [balance()].
#' @param variable The target to draw, by default the first.
#' @export
plot.svyimpute_imputation <- function(x, ..., type = "distribution", variable = NULL) {
  names <- target_names(check_imputation(x))
  variable <- check_choice(variable %||% names[1], "variable", names)
  switch(check_choice(type, "type", c("distribution", "balance")),
    distribution = plot_distribution(x, filled_target(x, variable)),
    balance = plot_balance(balance(x))
  )
}

plot_distribution <- function(x, target) {
  observed <- which(!is.na(target$values) & target$applies)
  values <- data.frame(
    value = c(target$values[observed], target$imputed),
    weight = x$weights[c(observed, target$rows)],
    source = in_order(rep(names(plot_colours), c(length(observed), length(target$rows))))
  )
  values <- values[values$weight > 0, ]
  values$weight <- values$weight / stats::ave(values$weight, values$source, FUN = sum)
  bars <- if (is_categorical(target)) {
    values$value <- factor(target$levels[values$value], target$levels)
    ggplot2::geom_bar(position = ggplot2::position_dodge(preserve = "single"))
  } else {
    ggplot2::geom_histogram(bins = 25, position = "identity", alpha = 0.55)
  }
  ggplot2::ggplot(values, ggplot2::aes(.data$value, weight = .data$weight, fill = .data$source)) +
    bars +
    ggplot2::scale_fill_manual(values = plot_colours, name = NULL) +
    ggplot2::labs(x = target$name, y = "Weighted share", title = "Observed and imputed values") +
    plot_theme()
}
