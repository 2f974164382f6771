# Fits by REML with glmmTMB: FILE FORMULA FAMILY. It replaces the file with the estimates and errors
# of the coefficients, followed by the groups' standard deviations, any correlation, and the shape.
suppressMessages(library(glmmTMB))
args <- commandArgs(trailingOnly = TRUE)
family <- if (args[3] == "negbin") nbinom2() else poisson()
fit <- glmmTMB(as.formula(args[2]), data = read.csv(args[1]), family = family, REML = TRUE)
terms <- VarCorr(fit)$cond
correlation <- attr(terms[[1]], "correlation")
others <- c(
  sd = unname(unlist(lapply(terms, attr, "stddev"))),
  cor = correlation[lower.tri(correlation)],
  shape = sigma(fit)
)
found <- rbind(summary(fit)$coefficients$cond[, 1:2], cbind(others, NA))
colnames(found) <- c("estimate", "error")
write.csv(found, args[1])
