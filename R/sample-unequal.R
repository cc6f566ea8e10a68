# Designs with unequal probabilities.

#' @rdname svyimpute-sampling
#' @export
sample_pps <- function(n, size, replace = FALSE) {
  check_given(missing(size), "size", "a formula such as ~ turnover")
  check_bare_columns()
  n <- check_size(n)
  replace <- check_flag(replace, "replace")
  title <- size_title(if (replace) "with replacement" else "systematic", size, n)
  new_sampling(title, function(population, variable) {
    sizes <- read_sizes(size, population)
    if (replace) {
      count <- sample_size(n, nrow(population), most = Inf)
      check_limit(count, "drawn_units", "draws", "Lower n.")
      return(function() {
        rows <- sort(sample.int(length(sizes), count, replace = TRUE, prob = sizes))
        drawn_design(population, rows, weights = sum(sizes) / (count * sizes[rows]))
      })
    }
    prob <- shared_out(sample_size(n, nrow(population)), sizes, 0, 1)
    if (all(prob == 1)) attr(sample_census(), "prepare")(population) else function() systematic_design(population, prob)
  })
}

size_title <- function(kind, size, n) {
  name <- if (inherits(size, "formula")) one_line(size[[length(size)]]) else if (rlang::is_string(size)) size
  paste0(kind, if (!is.null(size)) paste(", in proportion to", name %||% "size"), ", ", describe_size(n))
}

read_sizes <- function(size, population) {
  sizes <- read_complete_numbers(size, population, "size")
  if (min(sizes) <= 0) {
    fail_rows("argument", "size", sizes, which(sizes <= 0), "Sizes must be positive, or a unit is never drawn.")
  }
  sizes / max(sizes)
}

# The certain units form a stratum of their own, so that they stay out of the others' variance.
systematic_design <- function(population, prob) {
  shuffled <- which(prob < 1)[sample.int(sum(prob < 1))]
  ends <- cumsum(prob[shuffled])
  points <- seq_len(round(ends[length(ends)])) - stats::runif(1)
  rows <- sort(c(which(prob == 1), shuffled[pmin(findInterval(points, ends) + 1, length(ends))]))
  certain <- prob[rows] == 1
  drawn_design(
    population, rows,
    strata = if (any(certain)) ifelse(certain, "certain", "sampled"), fpc = prob[rows], pps = "brewer"
  )
}

#' @rdname svyimpute-sampling
#' @export
sample_poisson <- function(n, size = NULL) {
  check_bare_columns()
  n <- check_size(n)
  new_sampling(size_title("Poisson", size, n), function(population, variable) {
    prob <- shared_out(sample_size(n, nrow(population)), read_sizes(size %||% ~1, population), 0, 1)
    function() {
      rows <- which(stats::runif(length(prob)) < prob)
      drawn_design(population, rows, probs = prob[rows], pps = survey::poisson_sampling(prob[rows]))
    }
  })
}

#' @rdname svyimpute-sampling
#' @export
sample_rhc <- function(n, size) {
  check_given(missing(size), "size", "a formula such as ~ turnover")
  check_bare_columns()
  n <- check_size(n)
  new_sampling(size_title("Rao-Hartley-Cochran", size, n), function(population, variable) {
    shares <- prop.table(read_sizes(size, population))
    count <- check_pairs(sample_size(n, length(shares)))
    dealt <- rep_len(seq_len(count), length(shares))
    squares <- sum(as.double(tabulate(dealt))^2)
    factor <- (squares - length(shares)) / (length(shares)^2 - squares)
    function() {
      group <- dealt[sample.int(length(dealt))]
      # Of exponential clocks whose rates are the sizes, each rings first in proportion to its size.
      ranked <- order(stats::rexp(length(shares)) / shares)
      rows <- sort(ranked[!duplicated(group[ranked])])
      totals <- sum_by(shares, group, count)[group[rows]]
      pairwise_design(population, rows, shares[rows] / totals, factor * (diag(1 / totals) - 1))
    }
  })
}

#' @rdname svyimpute-sampling
#' @export
sample_cube <- function(formula, prob) {
  check_given(missing(formula), "formula", "a formula such as ~ x1 + x2 | stratum")
  check_given(missing(prob), "prob", "the inclusion probabilities")
  check_bare_columns()
  title <- paste("balanced,", parse_formula(formula, "formula", FALSE, "~ x1 + x2 | stratum")$text)
  force(prob)
  new_sampling(title, function(population, variable) {
    frame <- read_frame(population, formula, prob)
    function() balanced_design(draw_cube(frame))
  })
}
