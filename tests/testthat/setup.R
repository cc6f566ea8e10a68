# Many tests use an imputer that does not suit their data, and a simulation meets a false alarm now and then. So the
# checks for bias are off, except in their own tests and in the property cases.
withr::local_options(svyimpute.check_bias = FALSE, .local_envir = testthat::teardown_env())
