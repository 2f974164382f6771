# Fits one Gaussian copula model with gcKrig: FILE MARGIN. Prints, on one line, the seconds, the
# log-likelihood, the same at those estimates from 50,000 draws, and the estimates.
suppressMessages(library(gcKrig))
args <- commandArgs(trailingOnly = TRUE)
table <- read.csv(args[1])
coords <- cbind(table$x, table$y)
margin <- switch(args[2], poisson = poisson.gc(), negbin = negbin.gc(), zip = zip.gc())
seconds <- system.time(
  fit <- mlegc(y = table$blackoak, x = table$maple, locs = coords, marginal = margin,
               corr = matern.gc(kappa = 0.5, nugget = TRUE))
)[["elapsed"]]

found <- unname(fit$MLE)
mu <- exp(found[1] + found[2] * table$maple)
cdf <- function(k) switch(args[2],
  poisson = ppois(k, mu),
  negbin = pnbinom(k, size = 1 / found[3], mu = mu),
  zip = (found[3] * (k >= 0) + ppois(k, mu * (1 + found[3]))) / (1 + found[3]))
last <- length(found)
correlation <- (1 - found[last]) * exp(-as.matrix(dist(coords)) / found[last - 1])
diag(correlation) <- 1
precise <- mvnintGHK(rep(0, nrow(table)), correlation, qnorm(cdf(table$blackoak - 1)),
                     qnorm(cdf(table$blackoak)), nrep = 50000, log = TRUE)$value
cat("\n", sprintf("%.17g", c(seconds, fit$log.lik, precise, found)), "\n")
