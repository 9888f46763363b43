# Fits benchmarks/multistate.cpp to a CSV of mass and states. Prints the seconds, llf and the slope with its error.
suppressMessages(library(TMB))
arguments <- commandArgs(trailingOnly = TRUE)
dyn.load(dynlib(arguments[1]))
table <- read.csv(arguments[2])
y <- as.matrix(table[, -1])
k <- max(y)
seen <- y > 0
mass <- table$mass
data <- list(y = y, first = max.col(seen, "first") - 1L, last = max.col(seen, "last") - 1L, mass = c(scale(mass)))
start <- list(by_state = rep(1, k), slope = 0, logit_p = rep(0, k), log_odds = rep(-1, k * (k - 1)))
seconds <- Inf
for (round in 1:3) {
  time <- system.time({
    model <- MakeADFun(data, start, DLL = "multistate", silent = TRUE)
    fit <- nlminb(model$par, model$fn, model$gr)
    report <- sdreport(model)
  })
  seconds <- min(seconds, time[["user.self"]] + time[["sys.self"]])
}
slope <- summary(report)["slope", ] / sd(mass)
cat(sprintf("[%f, %f, %.8f, %.8f]\n", seconds, -fit$objective, slope[1], slope[2]))
