# Fits by REML with mgcv: FOLDER FORMULA FAMILY [TERM]. For each old_K.csv in the folder it writes
# out_K.csv, with predictions for new_K.csv. TERM adds that curve, its error and its edf.
suppressMessages(library(mgcv))
args <- commandArgs(trailingOnly = TRUE)
for (path in Sys.glob(file.path(args[1], "old_*.csv"))) {
  old <- read.csv(path, stringsAsFactors = TRUE)
  new <- read.csv(sub("old_([^/]*)$", "new_\\1", path))
  family <- if (args[3] == "negbin") nb() else poisson()
  seconds <- system.time({
    fit <- gam(as.formula(args[2]), family = family, data = old, method = "REML")
    link <- predict(fit, new, se.fit = TRUE)
  })[["elapsed"]]
  out <- data.frame(log_mean = link$fit, error = link$se.fit, seconds = seconds)
  if (args[3] == "negbin") out$shape <- fit$family$getTheta(TRUE)
  if (length(args) > 3) {
    terms <- predict(fit, new, type = "terms", se.fit = TRUE)
    out$curve <- terms$fit[, args[4]]
    out$curve_error <- terms$se.fit[, args[4]]
    out$edf <- summary(fit)$s.table[args[4], "edf"]
    invisible(capture.output(spreads <- gam.vcomp(fit)))
    if (is.list(spreads)) spreads <- spreads$vc  # as later releases give it
    out$sd <- as.matrix(spreads)["s(group)", 1]
  }
  write.csv(out, sub("old_([^/]*)$", "out_\\1", path), row.names = FALSE)
}
