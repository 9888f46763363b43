# Fits time, behaviour and a covariate to a CSV file of x and detections, with VGAM.
# Prints the CPU seconds, the peak MB, llf, and abundance with its error.
suppressMessages(library(VGAM))
table <- read.csv(commandArgs(trailingOnly = TRUE)[1])
y <- as.matrix(table[, -1])
x <- table$x
time <- system.time(fit <- vglm(y ~ x, posbernoulli.tb))
peak <- as.numeric(gsub("[^0-9]", "", grep("VmHWM", readLines("/proc/self/status"), value = TRUE))) / 1024
cat(sprintf(
  "[%f, %f, %.6f, %.6f, %.6f]\n",
  time[["user.self"]] + time[["sys.self"]], peak, logLik(fit), fit@extra$N.hat, fit@extra$SE.N.hat
))
