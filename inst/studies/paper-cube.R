# Tables 2.4 and 2.5 of Hasler (2015). The second needs the ineq package, or the path of its Ilocos.rda in
# the environment variable ILOCOS.

set.seed(2014)
x <- matrix(stats::rgamma(4000, shape = 4, scale = 25), 1000)
frame <- data.frame(x1 = x[, 1], x2 = x[, 2], stratum = rep(1:25, each = 40))
frame$y1 <- 20 * frame$stratum + stats::rnorm(1000, sd = 120)
frame$y2 <- drop(500 + x %*% c(5, 5, 0, 0)) + stats::rnorm(1000, sd = 270)
frame$y3 <- drop(500 + x %*% rep(100, 4)) + stats::rnorm(1000, sd = 1000)
frame$y4 <- drop(500 + x %*% c(200, 100, 100, 50)) + stats::rnorm(1000, sd = 1000)

# Both methods draw the same sample, since they start from the same point of the stream.
variances <- function(n, name) {
  frame$y <- frame[[name]]
  draw <- function(file) stratified_cube(file, ~ x1 + x2 | stratum, n / 1000)
  found <- measures(frame, ~y, sample_census(), runs = runs_asked(2000), methods = list(
    plain = function(d) cube_variance(draw(d$variables), ~y, landing = FALSE),
    landing = function(d) cube_variance(draw(d$variables), ~y, landing = TRUE)
  ))
  unit <- c(y1 = 1e7, y2 = 1e8, y3 = 1e11, y4 = 1e11)[[name]]
  data.frame(
    n = n, variable = name, approximation = c(vcov(cube_variance(draw(frame), ~y, "approximation"))) / unit,
    estimator = (1 + found$variance_bias[1]) * found$variance[1] / unit, simulated = found$variance[1] / unit,
    with_landing = (1 + found$variance_bias[2]) * found$variance[2] / unit
  )
}
section(
  "2.4", "Table 2.4; n = 62.5 has fractional strata",
  Map(variances, rep(c(50, 100, 200, 62.5), each = 4), paste0("y", 1:4))
)

# One set of respondents, imputed many times.
ilocos <- function() {
  homes <- if (nzchar(Sys.getenv("ILOCOS"))) get(load(Sys.getenv("ILOCOS"))) else dataset("Ilocos", "ineq")
  homes$domain <- pmin(5, (homes$AP.family.size + 1) %/% 2)
  responds <- as.double(stats::runif(nrow(homes)) < c(0.55, 0.6, 0.65, 0.7, 0.75)[homes$domain])
  methods <- list(
    plain = function(d) hotdeck_impute(d, y ~ 1),
    balanced = function(d) hotdeck_impute(d, y ~ 1, selection = "balanced", domains = ~domain),
    residuals = function(d) mean_impute(d, y ~ 1 | domain, residuals = "balanced")
  )
  lapply(list(quote(AP.income), quote(log(income))), function(target) {
    homes$y <- eval(target, homes)
    found <- measures(
      homes, ~y, function(file) survey::svydesign(~1, weights = ~AP.weight, data = file), responds, methods,
      statistic = "mean", runs = 1, by = ~domain, imputations = max(2, runs_asked(1000))
    )
    means <- drop(rowsum(homes$AP.weight * homes$y, homes$domain) / rowsum(homes$AP.weight, homes$domain))
    rriv <- matrix(sqrt(found$imputation_variance) / means, 5, dimnames = list(NULL, names(methods)))
    data.frame(target = deparse(target), domain = 1:5, size = tabulate(homes$domain), rriv)
  })
}
if (nzchar(Sys.getenv("ILOCOS")) || nzchar(system.file(package = "ineq"))) {
  section("2.5", "Table 2.5: relative root imputation variance", ilocos())
}
