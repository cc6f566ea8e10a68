library(testthat)
library(svyimpute)

test_check("svyimpute")
