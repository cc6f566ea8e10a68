hostile <- "<script>alert(1)</script> *a* | `r stop()` [b](c) $d$ \\(e\\) _f_ &amp; --"

hostile_file <- function() {
  file <- holey_file(90)[c("y", "x1", "g")]
  levels(file$g)[1] <- hostile
  stats::setNames(file, c("<b>y</b>", "x1", "g"))
}

test_that("a knitted result is a table whose cells read as the user's text", {
  skip_if_not_installed("rmarkdown")
  skip_if_not(rmarkdown::pandoc_available())
  estimate <- analytic_variance(knn_impute(hostile_file(), `<b>y</b>` ~ x1 | g), by = ~g)
  for (result in list(estimate, summary(estimate), tidy(estimate), variance_components(estimate))) {
    source <- withr::local_tempfile(lines = as.character(knitr::knit_print(result)), fileext = ".md")
    convert <- function(to) {
      output <- withr::local_tempfile()
      rmarkdown::pandoc_convert(source, to, rmarkdown::from_rmarkdown(), output, options = "--wrap=none")
      paste(readLines(output, encoding = "UTF-8"), collapse = "\n")
    }
    expect_match(convert("html"), "<table")
    expect_false(grepl("<script|<b>|<em>|<a |math", convert("html")))
    expect_match(convert("plain"), hostile, fixed = TRUE)
  }
})

test_that("every result prints and knits", {
  skip_if_not_installed("knitr")
  for (result in stored_results()) {
    for (shown in list(result, summary(result))) {
      expect_output(expect_identical(print(shown), shown), "[a-z]")
      expect_s3_class(knitr::knit_print(shown), "knit_asis")
    }
    expect_equal(nrow(glance(result)), 1)
    expect_gt(nrow(tidy(result)), 0)
  }
})

test_that("a report is one page with the user's text escaped, and overwrites nothing", {
  skip_on_cran()
  skip_if_not_installed("rmarkdown")
  skip_if_not(rmarkdown::pandoc_available())
  path <- withr::local_tempfile(fileext = ".html")
  imputed <- knn_impute(hostile_file(), `<b>y</b>` ~ x1 | g)
  quality_report(imputed, path, by = ~g)
  page <- paste(readLines(path, encoding = "UTF-8"), collapse = "\n")
  expect_false(grepl("<script>alert|<b>y", page))
  expect_match(page, "&lt;script&gt;alert", fixed = TRUE)
  expect_match(page, format(coef(analytic_variance(imputed, NULL, "mean", ~g)), digits = 4)[2], fixed = TRUE)
  expect_refusal(quality_report(imputed, path), "file", "exists")
  expect_refusal(quality_report(imputed, path, by = ~nothing), "column")
})

test_that("a report is the same with other packages attached, masked functions and the C locale", {
  skip_on_cran()
  lapply(c("rmarkdown", "callr", "dplyr", "data.table", "mice"), skip_if_not_installed)
  skip_if_not(rmarkdown::pandoc_available())
  path <- withr::local_tempfile(fileext = ".html")
  file <- holey_file(60)
  report <- function(file, path) {
    lapply(c("survey", "Matrix", "dplyr", "data.table", "mice"), library, character.only = TRUE)
    list2env(list(summary = stop, tidy = stop), globalenv())
    levels(file$g)[1] <- rawToChar(as.raw(c(0x5a, 0xc3, 0xbc)))
    svyimpute::quality_report(svyimpute::knn_impute(file, y ~ x1 | g), path, by = ~g)
    Sys.getlocale("LC_CTYPE")
  }
  expect_equal(callr::r(report, list(file, path), env = c(callr::rcmd_safe_env(), LC_ALL = "C")), "C")
  page <- paste(readLines(path, encoding = "UTF-8"), collapse = "\n")
  expect_match(page, ">Z\u00fc<", fixed = TRUE)
  expect_match(page, format(coef(analytic_variance(knn_impute(file, y ~ x1 | g), NULL, "mean", ~g)), digits = 4)[2])
  expect_length(gregexpr("<img ", page, fixed = TRUE)[[1]], 5)
})
