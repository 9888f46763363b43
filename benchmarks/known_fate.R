# Fits the known-fate spline with mgcv's bam, and prints the best time and the fitted curve as JSON.
suppressMessages(library(mgcv))
animals <- read.csv(commandArgs(trailingOnly = TRUE)[1])
grid <- data.frame(mass = seq(-2, 2, 0.5))
# One binomial row for each animal, and discretised covariates, are bam at its fastest.
whole_fit <- function() {
  fit <- bam(cbind(survived, died) ~ s(mass, bs = "ps", k = 10), family = binomial, data = animals,
             method = "fREML", discrete = TRUE, nthreads = 1)
  capture.output(summary(fit))
  fit
}
seconds <- Inf
for (i in 1:4) seconds <- min(seconds, sum(system.time(fit <- whole_fit())[1:2]))
curve <- predict(fit, grid, type = "response", se.fit = TRUE)
cat(jsonlite::toJSON(list(seconds = seconds, estimate = as.vector(curve$fit), se = as.vector(curve$se.fit)),
                     digits = NA, auto_unbox = TRUE), "\n")
