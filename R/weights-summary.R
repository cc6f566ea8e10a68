# Printing, summarising and plotting a reweighting.

#' @export
print.svyimpute_reweighting <- function(x, ...) {
  describe_adjustment(x$adjustment)
  invisible(x)
}

describe_adjustment <- function(adjustment) {
  counts <- unique(range(part_sizes(adjustment, "shares")))
  say(adjustment$title, " (", adjustment$method, "): ", adjustment$formula)
  say(
    counted(sum(adjustment$responds), "respondent"), " stand in for ",
    counted(sum(part_sizes(adjustment, "nonrespondents")), "nonrespondent"),
    if (max(counts) > 0) paste0(", ", paste(counts, collapse = " to "), " component", if (max(counts) > 1) "s")
  )
}

#' @rdname svyimpute-reweighting
#' @export
summary.svyimpute_reweighting <- function(object, ...) {
  adjustment <- check_reweighting(object)$adjustment
  by_class <- function(build) {
    do.call(rbind, lapply(adjustment$parts, function(part) cbind(class = part$class, build(part))))
  }
  rows <- adjustment$responds > 0
  spread <- function(label, values) {
    ends <- stats::quantile(values, c(0, 0.5, 1), names = FALSE)
    data.frame(
      weights = label, minimum = ends[1], median = ends[2], maximum = ends[3], sum = sum(values),
      design_effect = mean(values^2) / mean(values)^2
    )
  }
  is_mixture <- !is.null(adjustment$target)
  structure(class = "svyimpute_reweighting_summary", list(
    reweighting = object,
    response = by_class(function(part) response_rates(adjustment, part$respondents, part$nonrespondents)),
    components = if (is_mixture) by_class(function(part) component_table(adjustment, part)),
    fit = if (is_mixture) by_class(function(part) mixture_fit_table(adjustment, part)),
    weights = rbind(
      spread("design", adjustment$weights[adjustment$weights > 0]), spread("adjusted", object$weights[rows])
    ),
    dropped = if (!is_mixture) dropped_table(adjustment)
  ))
}

response_rates <- function(adjustment, respondents, nonrespondents) {
  total <- sum(adjustment$weights[c(respondents, nonrespondents)])
  data.frame(
    respondents = length(respondents), nonrespondents = length(nonrespondents),
    weighted_rate = if (total > 0) sum(adjustment$weights[respondents]) / total else NA
  )
}

component_table <- function(adjustment, part) {
  rates <- lapply(seq_along(part$shares), function(component) {
    own <- function(rows) rows[adjustment$component[rows] == component]
    response_rates(adjustment, own(part$respondents), own(part$nonrespondents))
  })
  data.frame(
    component = seq_along(part$shares), share = part$shares, mean = part$means, sd = part$sds,
    do.call(rbind, rates)
  )
}

mixture_fit_table <- function(adjustment, part) {
  tried <- adjustment$counts[seq_along(part$bic)]
  data.frame(
    components = tried, bic = part$bic,
    log_likelihood = ifelse(tried == length(part$shares), part$log_likelihood, NA)
  )
}

#' @export
print.svyimpute_reweighting_summary <- function(x, ...) {
  print(x$reweighting)
  print_table(x$response, "Response:")
  print_table(x$fit, "Mixtures tried:", digits = 7)
  print_table(x$components, "Components:")
  print_table(x$weights, "Weights:")
  print_table(x$dropped, "Dropped as constant or collinear:")
  invisible(x)
}

#' @rdname svyimpute-reweighting
#' @export
plot.svyimpute_reweighting <- function(x, ...) {
  adjustment <- check_reweighting(x)$adjustment
  if (!is.null(adjustment$target)) {
    return(plot_mixture(adjustment))
  }
  factors <- data.frame(factor = adjustment_factors(x)[adjustment$responds > 0])
  ggplot2::ggplot(factors, ggplot2::aes(.data$factor)) +
    ggplot2::geom_histogram(bins = 30, fill = plot_colours[["observed"]]) +
    ggplot2::labs(x = "Adjusted weight over design weight", y = "Respondents", title = "Adjustment factors") +
    plot_theme()
}

plot_mixture <- function(adjustment) {
  panels <- c("Density among respondents", "Response probability")
  gather <- function(panel, build) {
    do.call(rbind, lapply(utils::head(adjustment$parts, most_classes_drawn), function(part) {
      values <- adjustment$target$values[part$respondents]
      data.frame(class = part$class, panel = factor(panel, panels), build(part, values))
    }))
  }
  bars <- gather(panels[1], function(part, values) {
    breaks <- seq(min(values), max(values), length.out = 41)
    weights <- adjustment$weights[part$respondents]^adjustment$weighted
    shares <- sum_by(weights / sum(weights), findInterval(values, breaks, all.inside = TRUE), 40)
    list(from = breaks[-41], to = breaks[-1], y = shares / diff(breaks))
  })
  curves <- gather(panels[1], function(part, values) {
    grid <- expand.grid(x = seq(min(values), max(values), length.out = 200), component = seq_along(part$sds))
    own <- function(field) part[[field]][grid$component]
    cbind(grid, y = own("shares") * stats::dnorm(grid$x, own("means"), own("sds")))
  })
  points <- gather(panels[2], function(part, values) {
    ranks <- unique(round(seq(1, length(values), length.out = 2000)))
    rows <- part$respondents[order(values)[ranks]]
    list(x = sort(values)[ranks], y = adjustment$probabilities[rows], component = adjustment$component[rows])
  })
  by_component <- ggplot2::aes(.data$x, .data$y, colour = factor(.data$component))
  ggplot2::ggplot() +
    ggplot2::geom_rect(
      ggplot2::aes(xmin = .data$from, xmax = .data$to, ymin = 0, ymax = .data$y), bars,
      fill = "grey85"
    ) +
    ggplot2::geom_line(by_component, curves) +
    ggplot2::geom_point(by_component, points, size = 0.7) +
    ggplot2::facet_grid(if (length(adjustment$parts) > 1) panel ~ class else panel ~ ., scales = "free") +
    ggplot2::scale_colour_manual(values = rep_len(component_colours, 20), name = "Component") +
    ggplot2::labs(x = adjustment$target$name, y = NULL, title = "Fitted mixture and response") +
    plot_theme()
}
