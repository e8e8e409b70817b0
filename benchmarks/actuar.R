# Usage: Rscript actuar.R poisson|renewal LOADING...
# Prints the seconds per model, then each model's ruin probabilities at u = 0, ..., 99.
suppressMessages(library(actuar))
arguments <- commandArgs(trailingOnly = TRUE)
loadings <- as.numeric(arguments[-1])
claims <- list(rate = c(0.2, 1, 3), weights = c(0.1, 0.3, 0.6))
mean_claim <- sum(claims$weights / claims$rate)

curve_for <- function(loading) {
  premium <- (1 + loading) * mean_claim
  psi <- if (arguments[1] == "poisson") {
    ruin("exponential", claims, "exponential", list(rate = 1), premium.rate = premium)
  } else {
    # Its renewal model is right at premium 1 only, so time is rescaled.
    ruin("exponential", claims, "Erlang", list(shape = 2, rate = 2 / premium), premium.rate = 1, maxit = 1e6)
  }
  psi(0:99)
}

invisible(curve_for(loadings[1]))
seconds <- min(replicate(3, system.time(for (loading in loadings) curve_for(loading))[["elapsed"]]))
cat(seconds / length(loadings), sprintf("%.17g", sapply(loadings, curve_for)), sep = "\n")
