# The first-capture robust design in JAGS, with a latent state for each animal and primary period.
# Arguments: a CSV file of detections, the secondary occasions in each primary period, iterations, a CSV file for the draws.
# Prints the CPU seconds that adaptation, burn-in and sampling took, without compiling.
suppressMessages(library(rjags))
arguments <- commandArgs(trailingOnly = TRUE)
y <- as.matrix(read.csv(arguments[1]))
sizes <- as.integer(strsplit(arguments[2], ",")[[1]])
iterations <- as.integer(arguments[3])

code <- "model {
  phi ~ dbeta(2, 1)
  gamma1 ~ dbeta(1, 1)
  for (t in 1:(K - 1)) {
    gamma2[t] ~ dbeta(1, 1)
    # States: inside, outside, dead.
    move[1, 1:3, t] <- c(phi * (1 - gamma2[t]), phi * gamma2[t], 1 - phi)
    move[2, 1:3, t] <- c(phi * (1 - gamma1), phi * gamma1, 1 - phi)
    move[3, 1:3, t] <- c(0, 0, 1)
  }
  for (t in 1:K) {
    a[t] ~ dgamma(3, 2)
    b[t] ~ dgamma(3, 2)
    for (s in from[t]:to[t]) {
      p[s] ~ dbeta(a[t], b[t]) T(1e-9, 0.999999999)
      q[s] <- 1 - p[s]
      # Animals seen in a primary period were inside, so their detections are one binomial count.
      caught[s] ~ dbin(p[s], seen[t])
    }
    missed[t] <- prod(q[from[t]:to[t]])
    # The zeros trick divides by the chance of being seen, once for each first capture.
    zeros[t] ~ dpois(10000 + new[t] * log(1 - missed[t]))
  }
  for (i in 1:n) {
    for (t in (first[i] + 1):K) {
      z[i, t] ~ dcat(move[z[i, t - 1], 1:3, t - 1])
    }
  }
  for (j in 1:n_gaps) {
    unseen[j] ~ dbern(ifelse(z[gap[j, 1], gap[j, 2]] == 1, missed[gap[j, 2]], 1))
  }
}"

K <- length(sizes)
primary <- rep(seq_len(K), sizes)
present <- sapply(seq_len(K), function(t) rowSums(y[, primary == t, drop = FALSE]) > 0)
first <- max.col(present, "first")
gap <- which(!present & col(present) > first, arr.ind = TRUE)
start <- matrix(NA, nrow(y), K)
start[gap] <- 2
data <- list(
  K = K, n = nrow(y), from = cumsum(sizes) - sizes + 1, to = cumsum(sizes), caught = colSums(y), seen = colSums(present),
  zeros = rep(0, K), new = tabulate(first, K), first = first, z = ifelse(present, 1, NA),
  gap = gap, n_gaps = nrow(gap), unseen = rep(1, nrow(gap))
)
inits <- lapply(1:2, function(chain) list(z = start, .RNG.name = "base::Mersenne-Twister", .RNG.seed = chain))
model <- jags.model(textConnection(code), data, inits, n.chains = 2, n.adapt = 0, quiet = TRUE)
seconds <- system.time({
  adapt(model, iterations %/% 20, end.adaptation = TRUE, progress.bar = "none")
  update(model, iterations %/% 20, progress.bar = "none")
  draws <- coda.samples(model, c("phi", "gamma1", "gamma2", "p", "a", "b"), iterations, progress.bar = "none")
})
write.csv(as.matrix(draws), arguments[4], row.names = FALSE)
cat(seconds[["user.self"]] + seconds[["sys.self"]], "\n")
