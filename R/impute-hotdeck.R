#' Random hot deck
#'
#' Gives each nonrespondent the values of a respondent drawn at random from its class. Write
#' `y ~ 1 | class` or `y ~ class`.
#'
#' @details
#' Under every `selection`, respondent \eqn{i} is a recipient's donor with probability \eqn{d_i / \sum_r d_k}.
#' `"without_replacement"` uses each donor its expected number of times, rounded up or down. `"balanced"` draws so
#' that the imputed values' weighted totals stay at their expectations (Chauvet, Deville and Haziza 2011), which
#' removes nearly all of the imputation variance unless a few extreme donors dominate. Each recipient gets four
#' systematic draws from the sorted respondents, and the cube method picks one.
#'
#' With `rules` or `max_uses`, a recipient draws among 64 random respondents that are open to it. One that
#' reported some of several targets draws among those nearest in these: the cube root of the number of
#' respondents, from 5 to 64. `"without_replacement"` then means as low a `max_uses` as serves everyone.
#'
#' @section Assumptions:
#' Within a class, nonrespondents are like respondents. [imputation_classes()] forms such classes.
#'
#' If the weights are related to the target within a class, two cases keep a part of the bias of an unweighted draw. A
#' `max_uses` of one or two uses up the donors with large weights, and a recipient that reported some of several targets
#' has too few neighbours for a draw by weight. Use [knn_impute()] with `weighted = TRUE` for those.
#'
#' @inheritParams knn_impute
#' @inheritSection svyimpute-input Donor methods
#' @param selection How to draw the donors; see Details.
#' @param weighted Whether a donor's chance is in proportion to its weight.
#' @param domains For `"balanced"`: a one-sided formula of domains, within each of which the draw is
#'   balanced. Unlike classes, they share their donors.
#' @return An [imputation][svyimpute-imputation].
#' @inherit regression_impute references
#' @examples
#' data(api, package = "survey")
#' summary(hotdeck_impute(apistrat, target ~ awards, ~pw, "balanced", domains = ~stype))
#' @export
hotdeck_impute <- function(data, formula, weights = NULL,
                           selection = c("with_replacement", "without_replacement", "balanced"), weighted = TRUE, ...,
                           domains = NULL, max_uses = NULL, rules = NULL, unresolved = c("error", "keep"),
                           applies = NULL, per = NULL, exclude = NULL) {
  check_no_dots(...)
  selection <- check_choice(selection, "selection", c("with_replacement", "without_replacement", "balanced"))
  max_uses <- read_max_uses(max_uses)
  unused <- if (selection == "balanced") list(max_uses = max_uses) else list(domains = domains)
  check_unused(unused, paste0("selection = \"", selection, "\""))
  impute(data, weights, new_specification(
    "hotdeck", formula, unresolved, applies, rules,
    selection = selection, weighted = check_flag(weighted, "weighted"), domains = domains, max_uses = max_uses
  ), per, exclude)
}

fit_hotdeck <- function(request, specification) {
  request <- terms_as_classes(request, "a hot deck")
  selection <- specification$selection
  max_uses <- specification$max_uses
  domains <- if (!is.null(specification$domains)) listed_variables(specification$domains, "domains")
  settings <- list(
    kind = "hotdeck", title = paste0("Hot deck (", sub("_", " ", selection), ")"), is_random = TRUE,
    selection = selection, weighted = specification$weighted,
    domains = if (!is.null(domains)) read_domains(request$file, domains)$values
  )
  steps <- steps_by_pattern(request, function(terms) settings)
  is_listed <- !is.null(max_uses) || !is.null(specification$rules)
  if (selection == "without_replacement" && (is_listed || length(steps) > 1)) {
    max_uses <- min(max_uses, fewest_uses(steps))
  }
  new_imputation(request, run_hotdeck(steps, request, max_uses, is_listed || !is.null(max_uses)))
}

#' @export
traits.svyimpute_step_hotdeck <- function(step) {
  "shares_donors"
}

#' @export
core_method.svyimpute_step_hotdeck <- function(step) {
  list(hotdeck = list(
    selection = step$selection, weighted = step$weighted, domains = step$domains, fractions = step$files
  ))
}

fewest_uses <- function(steps) {
  all <- all_parts(steps)
  needed <- tapply(part_sizes(all, "recipients") / part_sizes(all, "respondents"), from_parts(all, "class"), sum)
  max(1, ceiling(needed))
}

#' @export
traits.svyimpute_step_listed_hotdeck <- function(step) {
  c("stands_for_hot_deck", NextMethod())
}

# Steps whose recipients do not all have the same donors run as neighbours.
run_hotdeck <- function(steps, request, max_uses, is_listed) {
  listed <- is_listed | vapply(steps, function(step) length(step$terms) > 0, logical(1))
  as_neighbours <- function(step) {
    k <- if (length(step$terms) == 0) 64 else min(64, max(5, round(step$counts[["respondents"]]^(1 / 3))))
    settings <- neighbour_settings(
      step$title, step$files %||% k,
      kind = c("listed_hotdeck", "neighbours"),
      chances = if (step$weighted) "weighted" else "equal", is_random = step$is_random,
      balances = if (step$selection == "balanced" && is.null(step$files)) "targets" else "independent"
    )
    fields <- settings[names(settings) != "kind"]
    as_step(settings$kind, replace(step, names(fields), fields))
  }
  c(
    lapply(run_steps(steps[!listed], request$sample$weights), with_values),
    run_neighbours(lapply(steps[listed], as_neighbours), request, max_uses)
  )
}
