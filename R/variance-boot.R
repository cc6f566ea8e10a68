#' Bootstrap standard errors that account for imputation
#'
#' Estimates from an imputed file, with a variance that includes the sampling design, the
#' nonresponse and any randomness of the imputation.
#'
#' @section The variance:
#' It is the sum of three parts (Shao and Steel 1999).
#'
#' 1. The variance of the expected imputed estimate over bootstrap replicates. Every model is refitted
#'    in each: a reweighting with its mixture, then the imputation with its smoothing parameters.
#'    Imputing afresh is inconsistent for a fixed number of neighbours (Abadie and Imbens 2008), so
#'    donor methods of that kind replicate \eqn{\eta_i = \mu_i + r_i (1 + W_i / d_i)(y_i - \mu_i)},
#'    where \eqn{r_i} marks respondents, \eqn{W_i} is the weight a respondent expects to gain as a
#'    donor, and \eqn{\mu_i} is a local linear fit to about ten neighbours that leaves the unit itself
#'    out. Where tied auxiliaries say little about its slope, the linear correction is damped until it is no
#'    noisier than one observation.
#' 2. The nonresponse variance that a finite population correction wrongly removes from the first
#'    part. It is negligible at small sampling fractions and is everything in a census.
#' 3. For a random method, the variance over repeated draws. Drawing within the replicates would
#'    give it the wrong scale (Saigo, Shao and Sitter 2001).
#'
#' Replicates follow the [future::plan()], with the same result under every plan.
#'
#' The last two parts get fewer replicates where they are small or the file is large, but at least 25 if
#' `replicates` allows.
#'
#' @section Assumptions:
#' The imputation model or the response model holds, and units respond independently of which others were
#' sampled. No variance covers the bias of a wrong model, as in a domain that differs from the others and is not
#' among the auxiliaries. That bias is estimated apart, with a warning where it matters; see [svyimpute-checks].
#'
#' @section Methods:
#' * `"auto"` is `"replicate_weights"` for a replicate design and `"rao_wu"` for any other.
#' * `"rao_wu"` rescales n - 1 draws in each stratum (Rao, Wu and Yue 1992). It suits strata,
#'   clusters and unequal probabilities, and resamples later stages that have corrections.
#' * `"pseudo_population"` and `"mirror_match"` are Procedures 1 and 2 of Hasler and Craiu, for equal
#'   probabilities within strata. Sizes that are not whole are rounded at random so that the variance
#'   stays right, and the misprinted step 4 of Procedure 2 is corrected. As published they omit the
#'   second part, and warn of it at sampling fractions above a quarter.
#' * `"replicate_weights"` uses the design's own and ignores `replicates`; see Replicate weights.
#'
#' A replicate fails if, say, a class loses all its respondents. Failures are counted and give a warning, or an
#' error if they are the majority. A factor level that loses its respondents keeps its coefficient.
#'
#' @section Designs:
#' With nothing missing, every variance function gives the standard errors of the installed survey package, up to
#' the noise of a bootstrap and the usual difference between linearising and replicating.
#'
#' * Take-all strata are not resampled. A stratum with one unit follows `options(survey.lonely.psu)`, and a domain
#'   with one unit in a stratum follows `options(survey.adjust.domain.lonely)`. A function as `statistic` cannot
#'   follow the latter, and says so.
#' * A post-stratified, raked or calibrated design, or a subset of one, is calibrated again in each replicate.
#'   Several calibrations are repeated in their order. Survey's linearisation does not allow for that order, so
#'   [analytic_variance()] warns where it matters.
#' * Only [analytic_variance()] and [rubin_variance()] take two-phase designs, calibration within clusters, and
#'   unequal probabilities declared through their pairs (`"overton"`, `HR()`, `ppsmat()`).
#' * Survey's subset of a calibrated design of the last kind, or of a calibrated Poisson sample, lacks part of the
#'   variance. It is refused: impute the whole design and use `by`, which keeps that part.
#'
#' @section Pipes:
#' Where a step uses what an earlier one imputed, or a reweighting follows another step, each replicate runs the whole
#' pipe again. A step then sees the auxiliaries, classes, filters and weights that the steps before it gave in that run.
#' A random pipe is run twice in each replicate. One or two nearest neighbours are replaced there by a draw among three,
#' which has nearly the same variance and answers to the weights. A forest is grown again on each run's file, and the
#' residuals of the respondents in its leaves follow their replicate weights.
#'
#' The runs are compiled where imputed columns enter through arithmetic, comparisons, logic, `%in%`, `is.na()`,
#' `ifelse()`, `cut()`, an outermost `factor()` and the common functions of numbers and text. Any other use of an
#' imputed column, such as an interaction, a rule or a reweighting, makes the pipe run in R. So does a forest or a
#' custom function. That estimates the same variance and takes several times as long.
#'
#' [prorate()] makes a pipe of this kind, and so does a [deductive_impute()] that uses imputed values. Their linear
#' rules are compiled. A value that was deduced from reported ones counts as observed.
#'
#' Such a pipe has no analytic variance, and a jackknife only if no step is random or uses donors. It cannot hold a
#' fractional or multiple imputation. An estimate that rests only on earlier steps is not affected.
#'
#' @section Replicate weights:
#' They are judged by what they are, whatever `type` they were declared with.
#'
#' * They are a jackknife if they lower each unit's weight in one replicate only.
#' * A jackknife, and Fay's weights with a large coefficient, move too little for a file that is imputed afresh at
#'   random or from donors, and for a statistic of predictions that moves in jumps. There they are combined, with
#'   balanced signs, into at least 150 half-samples that give every total the same variance.
#' * The sampling fraction for the second part of the variance is read from how little the rows' weights vary. One
#'   below 5% is ignored, and so is a shortfall that other rows make up, as in a stratum of three units.
#' * If they are on another scale than the full weights, means and quantiles are unaffected and totals are refused.
#' * With `mse = TRUE`, the replicates of a random imputation are centred on its expectation, not on the one draw.
#'
#' @section Statistics:
#' [svyimpute-statistics] lists what can be estimated. A built-in statistic is linearised, as survey does. Under the
#' design's own replicate weights, a mean, a ratio, a correlation or a regression is recomputed, again as survey does. A
#' quantile is the smallest value at which the distribution function reaches the probability, with the standard error of
#' Woodruff (1952).
#'
#' Some estimates need a completed file for each replicate: a function as `statistic`, `variables` or `by` that are
#' computed from a target, an imputed regressor, and anything after a forest or a custom function. That is noisier, but
#' estimates the same variance, and [add_replicates()] makes the files once for all such estimates. A single nearest
#' neighbour and the donors of [kernel_impute()] do not depend on the weights, so there a recipient's residual takes its
#' donor's replicate weight instead.
#'
#' @param x An imputation or a reweighting.
#' @param variables A one-sided formula, by default the targets, or the formula of a regression. A factor gives one
#'   estimate for each level, so its means are proportions.
#' @param statistic `"total"`, `"mean"`, `"quantile"`, `"cdf"`, `"ratio"`, `"regression"`, `"correlation"`, `"gini"`,
#'   `"poverty_rate"`, `"quintile_share"`, a `function(design)` or a `function(data, weights)`; see
#'   [svyimpute-statistics].
#' @param by A one-sided formula of domains. Missing values form a domain of their own.
#' @param ... Must be empty. The arguments after it need their full names.
#' @param probs The probabilities of the quantiles, by default 0.5.
#' @param at The values at which to estimate the distribution function.
#' @param denominator For a ratio, a one-sided formula of its denominators.
#' @param family For a regression: `gaussian()`, which is the default, `binomial()` or `poisson()`.
#' @param line For a poverty rate, the share of the median below which a person is poor. By default it is 0.6.
#' @param na.rm Whether to leave out the rows that still have a hole in one of the variables.
#' @param level,df The confidence level of the intervals, and degrees of freedom in place of each domain's own; see
#'   [svyimpute-estimate].
#' @param replicates The number of bootstrap replicates. Those that [add_replicates()] stored in `x` are used unless
#'   another number or another `method` is given.
#' @param method How to make replicate weights; see Methods.
#' @return An [estimate][svyimpute-estimate].
#' @inherit regression_impute references
#' @examples
#' data(api, package = "survey")
#' design <- survey::svydesign(ids = ~dnum, weights = ~pw, fpc = ~fpc, data = apiclus1)
#' imp <- am_impute(design, avg.ed ~ meals + api00, residuals = "balanced")
#' boot_variance(imp, statistic = "mean", by = ~stype)
#' boot_variance(imp, statistic = "quantile", probs = c(0.25, 0.75))
#' boot_variance(imp, api00 ~ avg.ed, "regression", replicates = 100)
#' @export
boot_variance <- function(x, variables = NULL, statistic = "total", by = NULL, ..., probs = NULL, at = NULL,
                          replicates = 500, method = "auto", denominator = NULL, family = NULL, line = NULL,
                          na.rm = FALSE, level = 0.95, df = NULL) { # nolint: object_name_linter.
  check_given(missing(x), "x", "an imputation or a reweighting")
  x <- with_tables(check_treated(x))
  check_no_dots(...)
  if (!is.null(x$replicate_set)) {
    if (missing(replicates)) replicates <- x$replicate_set$replicates
    if (missing(method)) method <- x$replicate_set$method
  }
  asked <- read_intervals(level, df)
  set <- bootstrap_set(x, replicates, method)
  question <- read_question(x, variables, statistic, by, statistic_settings(), na.rm)
  with_intervals(estimate_by_replicates(x, question, suited_set(x, set, question)), asked)
}
