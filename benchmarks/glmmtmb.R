# Fits with glmmTMB: FILE FORMULA FAMILY [ZERO_FORMULA DISPERSION_FORMULA]. It uses REML unless the
# last two are given. It replaces the file with the estimates and errors of the coefficients,
# followed by the groups' standard deviations, any correlation, and the shape.
suppressMessages(library(glmmTMB))
args <- commandArgs(trailingOnly = TRUE)
is_reml <- length(args) == 3
others <- if (is_reml) c("~ 0", "~ 1") else args[4:5]
fit <- glmmTMB(
  as.formula(args[2]), read.csv(args[1]), get(sub("negbin", "nbinom2", args[3]))(),
  as.formula(others[1]), as.formula(others[2]), REML = is_reml
)
tables <- Filter(Negate(is.null), summary(fit)$coefficients)
found <- do.call(rbind, lapply(names(tables), function(part) {
  table <- tables[[part]][, 1:2, drop = FALSE]
  if (part != "cond") rownames(table) <- paste(part, rownames(table))
  table
}))
terms <- VarCorr(fit)$cond
correlation <- if (length(terms)) attr(terms[[1]], "correlation") else diag(1)
rest <- c(
  sd = unname(unlist(lapply(terms, attr, "stddev"))),
  cor = correlation[lower.tri(correlation)],
  shape = sigma(fit)
)
found <- rbind(found, cbind(rest, NA))
colnames(found) <- c("estimate", "error")
write.csv(found, args[1])
