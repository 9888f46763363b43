# Fits benchmarks/cjs.cpp to a CSV of weight and detections. Prints the seconds, llf and the slope with its error.
suppressMessages(library(TMB))
arguments <- commandArgs(trailingOnly = TRUE)
dyn.load(dynlib(arguments[1]))
table <- read.csv(arguments[2])
y <- as.matrix(table[, -1])
k <- ncol(y) - 1
data <- list(y = y, first = max.col(y, "first") - 1L, last = max.col(y, "last") - 1L, weight = table$weight)
start <- list(by_time = rep(1, k), slope = 0, logit_p = rep(0, k))
time <- system.time({
  model <- MakeADFun(data, start, DLL = "cjs", silent = TRUE)
  fit <- nlminb(model$par, model$fn, model$gr)
  report <- sdreport(model)
})
slope <- summary(report)["slope", ]
cat(sprintf("[%f, %f, %.8f, %.8f]\n", time[["user.self"]] + time[["sys.self"]], -fit$objective, slope[1], slope[2]))
