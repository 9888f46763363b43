# Fits one job of models.cpp to a CSV of histories (the columns y0, y1, ...) and covariates.
# Prints the seconds, the peak MB, llf, and one coefficient with its error.
suppressMessages(library(TMB))
arguments <- commandArgs(trailingOnly = TRUE)
dyn.load(dynlib(arguments[1]))
table <- read.csv(arguments[2])
job <- arguments[3]
y <- as.matrix(table[startsWith(names(table), "y")])
k <- ncol(y) - 1
data <- list(job = job, y = y, first = max.col(y > 0, "first") - 1L, last = max.col(y > 0, "last") - 1L)

gauss_hermite <- function(n) {
  jacobi <- matrix(0, n, n)
  jacobi[cbind(2:n, 2:n - 1)] <- sqrt(2:n - 1)
  found <- eigen(jacobi, symmetric = TRUE)
  list(nodes = found$values, weights = found$vectors[1, ]^2)
}

if (job == "seabirds") {
  data <- c(data, list(mass = table$mass, sex = as.integer(table$sex == "M")))
  start <- list(logit_phi = matrix(1, k, 2), logit_p = matrix(0, k, 2), adult = 0, effect = 0)
} else if (job == "shy") {
  data <- c(data, list(mass = table$mass), gauss_hermite(20))
  start <- list(logit_phi = rep(1, k), logit_p = rep(0, k), adult = 0, effect = 0, log_sigma = -0.5)
} else {
  n <- max(y)
  data$freq <- table$freq
  start <- list(logit_phi = rep(1, k), logit_p = rep(0, k), effect = rep(0, n - 1), effect_on_p = rep(0, n - 1),
                log_odds = rep(-3, n * (n - 1)))
}
time <- system.time({
  model <- MakeADFun(data, start, DLL = "models", silent = TRUE)
  fit <- nlminb(model$par, model$fn, model$gr, control = list(iter.max = 5000, eval.max = 5000))
  report <- sdreport(model)
})
effect <- suppressWarnings(summary(report))["effect", ]
peak <- as.numeric(gsub("\\D", "", grep("VmHWM", readLines("/proc/self/status"), value = TRUE))) / 1024
seconds <- time[["user.self"]] + time[["sys.self"]]
cat(sprintf("[%f, %f, %f, %.8f, %.8f]\n", seconds, peak, -fit$objective, effect[1], effect[2]))
