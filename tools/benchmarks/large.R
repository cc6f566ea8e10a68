# Ten million rows, each job in a fresh process. The memory is the whole process's peak, data included.

for (job in c("balanced_knn_impute", "am_impute")) {
  found <- callr::r(args = list(job), function(job) {
    source("tools/benchmarks/common.R")
    file <- if (job == "am_impute") curved_file(1e7) else normal_file(1e7)
    time <- system.time(completed(match.fun(job)(file, y ~ .)))[["elapsed"]]
    c(time, as.double(gsub("\\D", "", grep("^VmHWM", readLines("/proc/self/status"), value = TRUE))) / 2^20)
  })
  cat(sprintf("%-20s 10^7 rows %6.1f s %5.2f GB\n", job, found[1], found[2]))
}
