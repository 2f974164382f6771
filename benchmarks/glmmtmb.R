# Fits by REML with glmmTMB: FILE FORMULA FAMILY. It replaces the file with the estimates and
# errors of the coefficients, followed by the group's standard deviation and the shape.
suppressMessages(library(glmmTMB))
args <- commandArgs(trailingOnly = TRUE)
family <- if (args[3] == "negbin") nbinom2() else poisson()
fit <- glmmTMB(as.formula(args[2]), data = read.csv(args[1]), family = family, REML = TRUE)
found <- rbind(
  summary(fit)$coefficients$cond[, 1:2],
  sd = c(attr(VarCorr(fit)$cond[[1]], "stddev"), NA),
  shape = c(sigma(fit), NA)
)
colnames(found) <- c("estimate", "error")
write.csv(found, args[1])
